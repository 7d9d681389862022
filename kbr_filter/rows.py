"""Rows of several tables, picked without a copy. A camera's log fits in memory only once."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array

BATCH = 256


class Rows:
    """Indexed as the tables on top of each other would be.

    One row, or listed columns, give an array. So does `np.asarray`. All else gives `Rows`.
    """

    def __init__(self, tables: Sequence[Array], places: Array | None = None) -> None:
        """`places` (n, 2) hold each row's table and its row there. A table of −1 reads as NaN."""
        if places is None:
            owners = np.repeat(np.arange(len(tables)), [len(each) for each in tables])
            rows = np.concatenate([np.arange(len(each)) for each in tables])
            places = np.column_stack([owners, rows])
        self._tables, self._places = tables, places
        self.shape = len(places), tables[0].shape[1]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if isinstance(rows, int | np.integer):
            table, row = self._places[rows].tolist()
            return (self._tables[table][row] if table >= 0 else self._unknown(1)[0])[columns]
        if isinstance(columns, slice):
            return Rows([each[:, columns] for each in self._tables], self._places[rows])
        if not np.ndim(columns):
            return np.asarray(self[rows, columns : columns + 1])[:, 0]
        return np.concatenate([each[:, columns] for each in self[rows]._batches()])

    def _unknown(self, count: int) -> Array:
        return np.full((count, self.shape[1]), np.nan)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        owners, rows = self._places.T
        is_stretch = (
            len(self) and (np.diff(rows) == 1).all() and (owners == max(owners[0], 0)).all()
        )
        if is_stretch and not copy:
            return np.asarray(self._tables[owners[0]][rows[0] : rows[-1] + 1], dtype)
        values = self._unknown(len(self))
        for table in np.unique(owners[owners >= 0]):
            own = np.flatnonzero(owners == table)
            for some in np.split(own, range(BATCH, len(own), BATCH)):
                values[some] = self._tables[table][rows[some]]
        return values if dtype is None else values.astype(dtype, copy=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets only these rows."""
        known = self._places[:, 0] >= 0
        places = np.column_stack([known - 1, np.cumsum(known) - 1])
        return Rows, ([np.asarray(self[known])], places)

    def only(self, is_shown: Array) -> "Rows":
        """With NaN in the other rows."""
        return Rows(self._tables, np.where(is_shown[:, None], self._places, -1))

    def have_values(self) -> Array:
        return np.concatenate([np.isfinite(each).any(axis=1) for each in self._batches()])

    def _batches(self) -> Iterator[Array]:
        return (np.asarray(self[at : at + BATCH]) for at in range(0, len(self) + 1, BATCH))
