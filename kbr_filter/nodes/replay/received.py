"""What one node published during a replay, matched to the log's steps."""

from collections.abc import Sequence

import numpy as np

from kbr_filter.evaluation.metrics import Track
from kbr_filter.filters.filter import Estimate
from kbr_filter.logs.recordings import Recording
from kbr_filter.sensors.alignment.ticks import SECOND


class ReceivedEstimates:
    """Matches by stamp and in order, since a node may skip steps and a log may repeat stamps."""

    def __init__(self, recordings: Sequence[Recording], tolerance: float) -> None:
        self._recordings = recordings
        self._times = (np.concatenate([each.stamps_ns for each in recordings]) / SECOND).tolist()
        self._tolerance = tolerance
        self._estimates: dict[int, tuple[Estimate, float]] = {}
        self.position = 0

    def __len__(self) -> int:
        return len(self._estimates)

    def add(self, t: float, estimate: Estimate, step_us: float) -> None:
        best, closest = None, self._tolerance
        for index in range(self.position, len(self._times)):
            if (distance := abs(self._times[index] - t)) < closest:
                best, closest = index, distance
            elif best is not None:
                break
        if best is not None:
            self._estimates[best], self.position = (estimate, step_us), best + 1

    def track(self) -> Track:
        """The answered steps, with the stretches of a looping log laid end to end."""
        runs, rows = [each.run for each in self._recordings], list(self._estimates)
        starts = np.cumsum([0.0, *(run.t[-1] - run.t[0] for run in runs[:-1])])
        t = np.concatenate([start + run.t for start, run in zip(starts, runs, strict=True)])
        truth = np.concatenate([run.states for run in runs])
        estimates, step_us = zip(*self._estimates.values(), strict=True)
        means, covariances, status, _ = zip(*estimates, strict=True)
        moments = np.array(means), np.array(covariances)
        return Track(runs[0].name, t[rows], truth[rows], *moments, status, np.array(step_us))
