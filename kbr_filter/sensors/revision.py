"""What later drives changed in a kernel."""

from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array

NOWHERE = np.empty((0, 2))


class Change(NamedTuple):
    """A `note` for the user, and where (n, 1 or 2) things came, went, stayed, and were not seen."""

    note: str
    came: Array = NOWHERE
    went: Array = NOWHERE
    stayed: Array = NOWHERE
    unseen: Array = NOWHERE
