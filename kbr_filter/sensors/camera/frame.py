"""A camera's value: a frame's cells, and a small copy of it when the state is a pose."""

from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array


class Frame(NamedTuple):
    """The `cells` (WIDTH,) are bytes, so that a long log fits in memory; or else from 0 to 1."""

    cells: Array
    snapshot: Array | None = None

    @property
    def shades(self) -> Array:
        """The cells from 0 to 1."""
        is_bytes = self.cells.dtype == np.uint8
        return self.cells * np.float32(1 / 255) if is_bytes else self.cells.astype(np.float32)

    @property
    def signature(self) -> Array:
        """A few of them, which read alike at one place."""
        return Frame(self.cells[5::6]).shades
