"""Commands, which hold until the next one comes."""

import numpy as np

from kbr_filter.data.measurements import Measurement
from kbr_filter.sensors.alignment.streams import Stream


class CommandStream(Stream):
    """A step gets the mean of those since the step before, or else the last one."""

    def clear(self) -> None:
        super().clear()
        self._held: Measurement | None = None

    def take(self, stamp_ns: int, until_ns: int) -> list[Measurement]:
        if taken := super().take(stamp_ns, until_ns):
            self._held = max(taken, key=lambda each: each.stamp_ns)
        if self._held is None:
            return []
        value = np.mean([each.value for each in taken], 0) if taken[1:] else self._held.value
        return [self._held._replace(value=value, stamp_ns=stamp_ns)]
