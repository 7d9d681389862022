"""What the history of a plant's readings and commands says of its state."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array, require_shape
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.plant.memory import Memory, Recall
from kbr_filter.filters.plant.regression import KernelMeans

# Members that differ also cross now and then, so their discord is followed at this rate.
DISCORD_RATE = 0.1


class Reading(NamedTuple):
    """The `memory`, and the `state` (..., e) that it points to.

    `unknown` are the variances that come from what the memory lacks, and `discord` the recent
    ones among the members of the blend.
    """

    memory: Array
    state: Array
    unknown: Array
    discord: Array


@dataclass(frozen=True)
class Reader:
    """A blend of conditional means of the state given the memory, with these `shares`."""

    memory: Memory
    members: KernelMeans
    shares: Array

    def __post_init__(self) -> None:
        require_shape("the blend's shares", self.shares, len(self.members.metrics))
        if self.members.shape[0] != len(self.memory.mean):
            raise KbrError("the kernels do not fit the memory")

    def read(self, recall: Recall, before: Reading | None) -> Reading:
        if recall.covariance is None:
            values = self.members.values(recall.mean)
            unknown = 0 * values[..., 0, :]
        else:
            values, slopes = self.members.values_and_slopes(recall.mean)
            slope = (slopes * self.shares[:, None, None]).sum(axis=-3)
            # The slope holds only nearby, and no state is further off than a blind guess.
            unknown = np.clip((slope * (recall.covariance @ slope)).sum(axis=-2), 0.0, 1.0)
        state = self.shares @ values
        discord = self.shares @ (values - state[..., None, :]) ** 2
        if before is not None:
            discord = before.discord + DISCORD_RATE * (discord - before.discord)
        return Reading(recall.mean, state, unknown, discord)
