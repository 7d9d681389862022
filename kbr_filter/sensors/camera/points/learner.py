"""Fits a camera's points once, to all the drives. A fold keeps the views of its own frames."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.layout import Layout
from kbr_filter.data.measurements import Observations
from kbr_filter.sensors.camera.kernel import CameraKernel, View
from kbr_filter.sensors.camera.learner import CameraLearner
from kbr_filter.sensors.camera.points.body import Body, stated_axes
from kbr_filter.sensors.camera.points.kernel import PointKernel
from kbr_filter.sensors.camera.points.keyframes import Keyframes
from kbr_filter.sensors.camera.points.rig import Rig
from kbr_filter.sensors.camera.points.surveying import Survey, surveyed
from kbr_filter.sensors.kernel import SensorKernel
from kbr_filter.sensors.learner import Drives, Pairs

NO_POINTS = "{} shows too few points that hold still, so its frames are compared whole"


@dataclass(frozen=True)
class PointLearner(CameraLearner):
    """`marks` tell the frames that the `survey`'s views are of. `period` is the frames' own."""

    survey: Survey
    marks: Array
    period: float

    reaches_far = is_costly = True

    def fit(self, pairs: Pairs) -> CameraKernel:
        frames, survey = super().fit(pairs), self.survey
        is_own = np.isin(self.marks, _marks(pairs.observations, self.sensors[0]))
        if not is_own.any():
            return frames
        views = survey.views
        return PointKernel(
            **{each.name: getattr(frames, each.name) for each in fields(frames)},
            **self._mounted(survey.rig),
            views=views if is_own.all() else views.take(is_own),
            sigma=survey.sigma(stated_axes(self.space)),
        )

    def unswayed(self, kernel: SensorKernel) -> SensorKernel:
        if not isinstance(kernel, PointKernel):
            return kernel
        is_own = np.isin(self.survey.views.places[:, 0], kernel.views.places[:, 0])
        survey = self.survey.of_only(self.survey.rows[is_own])
        return replace(kernel, views=survey.views, **self._mounted(survey.rig))

    def _mounted(self, rig: Rig) -> dict[str, Any]:
        lag = float(np.clip(rig.delay / self.period, -1, 1))
        body = Body(self.space, rig.shift, rig.turn)
        return {"body": body, "lag": lag, "readout": float(rig.readout)}

    def covers(self, kernel: SensorKernel, state: Array, reading: View) -> bool:
        is_seen = isinstance(kernel, PointKernel) and kernel.sees_points(state)
        return is_seen or super().covers(kernel, state, reading)


def _marks(observations: Observations, sensor: int) -> Array:
    frames = observations.values(sensor, observations.rows_of(sensor))
    return np.array([zlib.crc32(each.cells) for each in frames])


def _settings(layout: Layout, cameras: dict[str, Any]) -> dict[str, Any]:
    """The config's, by the names of the sensors."""
    known = {each.name.strip("/").lower(): each.name for each in layout.sensors if each.geometry}
    if unknown := [name for name in cameras if name.strip("/").lower() not in known]:
        raise KbrError(
            f"the config describes the camera {unknown[0]!r}, which is not an image observation; "
            f"those are: {', '.join(known.values()) or 'none'}"
        )
    return {
        known[name.strip("/").lower()]: own | ({"lens": own} if "focal" in own else {})
        for name, own in cameras.items()
    }


def with_points(
    learners: Sequence[CameraLearner], layout: Layout, drives: Drives, cameras: dict[str, Any]
) -> list[CameraLearner]:
    """Each of the learners, or one of points in its place. `cameras` are the config's."""
    settings, found = _settings(layout, cameras), list(learners)
    for at, learner in enumerate(learners):
        sensor = layout.sensors[learner.sensors[0]]
        if "snapshot" not in sensor.geometry or sensor.geometry["is_depth"]:
            continue
        keyframes, parts = Keyframes(layout, learner, drives), vars(learner).copy()
        survey = surveyed(keyframes, sensor.name, sensor.geometry | settings.get(sensor.name, {}))
        if survey is None:
            found[at] = replace(learner, notes=(NO_POINTS.format(sensor.name),))
            continue
        # A planar robot's depth camera still finds the place in the dark.
        if keyframes.depth is not None and not layout.space.is_planar_pose:
            parts["sensors"] += (keyframes.depth,)
        marks = _marks(drives.observations[survey.rows], learner.sensors[0])
        parts |= {
            "notes": survey.notes,
            "survey": survey,
            "marks": marks,
            "period": keyframes.period,
        }
        found[at] = PointLearner(**parts)
    taken = [sensor for each in found for sensor in each.sensors[1:]]
    return [each for each in found if each.sensors[0] not in taken]
