"""A table with some of its columns in a file. A camera's snapshots are bulky, and seldom read."""

import os
import tempfile
import weakref
from array import array
from pathlib import Path
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError


class _File:
    """Rows of `width` numbers. It stays open, so its folder need only outlast any pickling."""

    def __init__(self, path: str, width: int) -> None:
        self._path, self._width = path, width
        self._file = Path(path).open("a+b")  # noqa: SIM115
        weakref.finalize(self, self._file.raw.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return _File, (self._path, self._width)

    def append(self, values: Array) -> None:
        try:
            self._file.write(values.tobytes())
            self._file.flush()
        except OSError as error:
            raise KbrError(
                f"{self._path}: the camera's frames cannot be kept there ({error.strerror}); "
                "set TMPDIR to a folder with more room"
            ) from error

    def read(self, row: int) -> Array:
        self._file.seek(8 * self._width * row)
        return np.frombuffer(self._file.read(8 * self._width))


class Shelf:
    """Indexed as an array is, but listed rows and listed columns pick a block.

    Slices that hold shelved columns give a `Shelf`. All else gives an array.
    """

    ndim = 2

    def __init__(
        self, kept: Array, file: _File, is_shelved: Array, rows: range, columns: range
    ) -> None:
        self._kept, self._file, self._is_shelved = kept, file, is_shelved
        self._rows, self._columns, self.shape = rows, columns, (len(rows), len(columns))
        self._all_columns = np.array(columns, int)
        # Each column's place among the shelved ones, or else among the others.
        self._places = np.where(is_shelved, np.cumsum(is_shelved), np.cumsum(~is_shelved)) - 1

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        rows, own = slice(None) if rows is Ellipsis else rows, self._all_columns[columns]
        if isinstance(rows, slice) and isinstance(columns, slice):
            if self._is_shelved[own].any() or (np.diff(own) != 1).any():
                parts = self._kept, self._file, self._is_shelved
                return Shelf(*parts, self._rows[rows], self._columns[columns])
            first = self._places[own[0]] if len(own) else 0
            kept = self._kept[self._rows.start :: self._rows.step][: len(self)]
            return kept[rows, first : first + len(own)]
        if isinstance(rows, int | np.integer):
            picked = np.array(self._rows[rows])
        else:
            picked = np.arange(self._rows.start, self._rows.stop, self._rows.step)[rows]
        block = self._block(picked.ravel(), np.ravel(own))
        return block.reshape([each.size for each in (picked, own) if each.ndim])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[np.arange(len(self))], dtype)

    def _block(self, rows: Array, columns: Array) -> Array:
        is_far, places = self._is_shelved[columns], self._places[columns]
        block, far = np.empty((len(rows), len(columns))), places[is_far]
        block[:, ~is_far] = self._kept[np.ix_(rows, places[~is_far])]
        for at, row in enumerate(rows.tolist() if len(far) else ()):
            block[at, is_far] = self._file.read(row)[far]
        return block


class GrowingTable:
    """Takes a row at a time. The columns that are `is_shelved` go to a file in the `folder`."""

    def __init__(self, is_shelved: Array, folder: str | None = None) -> None:
        self._kept, self._is_shelved, self._count = array("d"), is_shelved, 0
        self._file = None
        if folder and is_shelved.any():
            handle, path = tempfile.mkstemp(dir=folder)
            os.close(handle)
            self._file = _File(path, int(is_shelved.sum()))

    def append(self, row: Array) -> None:
        if self._file:
            self._file.append(row[self._is_shelved])
            row = row[~self._is_shelved]
        self._kept.frombytes(row.tobytes())
        self._count += 1

    def finished(self) -> Array | Shelf:
        kept = np.frombuffer(self._kept).reshape(self._count, -1)
        if not self._file:
            return kept
        whole = range(self._count), range(len(self._is_shelved))
        return Shelf(kept, self._file, self._is_shelved, *whole)
