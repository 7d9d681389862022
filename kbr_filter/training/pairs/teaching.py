"""Reads logs whose truth is what another model, with its own sensors, finds in them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from kbr_filter.base.functions import Features
from kbr_filter.data.layout import Layout
from kbr_filter.logs.reader import read_steps
from kbr_filter.logs.recordings import Recording
from kbr_filter.logs.truth.series import Interpolator
from kbr_filter.model.model import Model
from kbr_filter.training.pairs.labelling import labelled


class Teacher:
    def __init__(self, model: Model) -> None:
        self._model, self._found = model, dict[Path, Interpolator]()

    def in_its_frame(self, layout: Layout) -> Layout:
        """`evaluate` then looks for the student's truth where the teacher's was."""
        source = self._model.layout.source
        shared = {name: source[name] for name in ("state", "frames") if name in source}
        return replace(layout, source=layout.source | shared)

    def read_runs(
        self, path: Path, layout: Layout, features: Features | None, _offset: float | None
    ) -> list[Recording]:
        """As `logs.reader.read_runs`. Where the teacher is lost, the states are unknown."""
        if path not in self._found:
            self._found[path] = self._smoothed(path, features)
        steps = read_steps(path, layout, features)
        recordings = steps.recordings(None, layout, None)
        ends = np.cumsum([len(each.run) for each in recordings])[:-1]
        parts = zip(recordings, np.split(self._found[path](steps.times), ends), strict=True)
        return [each._replace(run=each.run.at(states)) for each, states in parts]

    def _smoothed(self, path: Path, features: Features | None) -> Interpolator:
        layout = self._model.layout
        steps = read_steps(path, layout, features)
        runs = (each.run for each in steps.recordings(None, layout, None))
        states = np.vstack([labelled(run, self._model, "the teacher").states for run in runs])
        return Interpolator(layout.space, steps.times, states, np.isnan(states[:, 0]))
