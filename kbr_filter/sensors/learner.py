"""What training gives a kind of sensor, and the learner that fits its kernel to that."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.measurements import Observations
from kbr_filter.sensors.kernel import SensorKernel


class Pairs(NamedTuple):
    """True states (n, dim) in the order of time, with the `Observations` made there.

    `passes` number the unbroken stretches. `samples` are the rows that the belief will keep.
    """

    states: Array
    observations: Any
    passes: Array
    samples: Array


class Drives(NamedTuple):
    """The training steps that have truth, in the order of time.

    `logs` index the `names`. `increments` (n, 6 or 0) are odometry's since the step before.
    """

    states: Array
    observations: Any
    increments: Array
    logs: Array
    names: Sequence[str]
    t: Array

    def in_one_array(self) -> "Drives":
        """For a sensor that needs only the channels."""
        return self._replace(observations=np.asarray(self.observations))

    def take(self, rows: Array) -> "Drives":
        """Those rows, which rise, with the odometry of the steps between them summed."""
        sums = self.increments[:0]
        if len(rows):
            sums = np.add.reduceat(self.increments[: rows[-1] + 1], np.r_[0, rows[:-1] + 1])
        return Drives(
            self.states[rows],
            self.observations[rows],
            sums,
            self.logs[rows],
            self.names,
            self.t[rows],
        )


class Correction(NamedTuple):
    """The drives' states as a sensor shows them to be, with `notes` for the user.

    `sigma` (d,) is their standard deviation against a truth like the given one, apart from that
    truth's slow errors. `moved` is how far their positions are from the given ones, as a median;
    None if none were given.
    """

    states: Array
    sigma: Array
    moved: float | None
    notes: tuple[str, ...]


class Learner(ABC):
    """Fits the kernel of one kind of sensor. Training calls it for each fold, and for the model.

    `sensors` are the indices of those in the layout that it takes. `notes` tell the user of them.
    If it has a `correction`, every sensor is learned at those states.
    """

    sensors: tuple[int, ...]
    notes: tuple[str, ...]
    correction: Correction | None = None
    # Whether a replay of the folds takes so long that tuning must make do with few.
    is_costly = False
    # Whether its kernel can place a reading well beyond the samples that it keeps.
    reaches_far = True

    def distinct(self, observations: Observations) -> Array | None:
        """The rows that its kernel keeps as samples; None if it needs none."""
        return None

    def tuning_samples(self, states: Array) -> int:
        """How many of the samples, which have these states, are enough to fit the folds to."""
        return len(states)

    def complaint(self, median: float, share: float) -> str:
        """A warning if the held-out errors suggest using its sensors as vectors; else nothing.

        `median` is the median error, and `share` the RMSE over that of a blind guess.
        """
        return ""

    @abstractmethod
    def fit(self, pairs: Pairs) -> SensorKernel:
        """The kernel of those pairs."""

    def unswayed(self, kernel: SensorKernel) -> SensorKernel:
        """A fold's kernel anew, if `fit` took a short cut by which held-out steps shaped it."""
        return kernel

    @abstractmethod
    def covers(self, kernel: SensorKernel, state: Array, reading: Any) -> bool:
        """Whether a fitted kernel has seen enough to place a held-out reading at its state."""
