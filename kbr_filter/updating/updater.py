"""From a model and later drives to a new model. `update` lists the stages."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.data import Run
from kbr_filter.errors import KbrWarning
from kbr_filter.model.model import Model
from kbr_filter.parallel import one_blas_thread
from kbr_filter.sensors.camera.points.kernel import PointKernel
from kbr_filter.sensors.cloud.revising import revised as revised_in_cloud
from kbr_filter.sensors.lidar.revising import revised
from kbr_filter.sensors.revision import Change
from kbr_filter.training.pairs.checks import require_shapes
from kbr_filter.training.pairs.drives import drives_of
from kbr_filter.updating.drift import drift_in, drift_in_words, without_drift
from kbr_filter.updating.frames import cameras_of, with_frames, with_points
from kbr_filter.updating.readings import with_readings
from kbr_filter.updating.routes import route_of
from kbr_filter.updating.scoring import score
from kbr_filter.updating.stretches import held_out, trusted_stretches

# A drift also shifts the states that it is measured at, so it shows only in rounds.
DRIFT_ROUNDS = 4
# It gives the model with that part revised; None if the runs show nothing of it.
Part = Callable[[Model, list[Run]], tuple[Model, Change] | None]


def update(model: Model, runs: Sequence[Run], has_truth: bool) -> tuple[Model, dict[str, Change]]:
    """The new model, and what changed in each part that was not left alone."""
    require_shapes(runs, model.layout, may_be_placed=True)
    model, notes, changes = _counted(model), {}, {}
    with one_blas_thread():
        drift = _drift(model, runs, has_truth)
        stretches = trusted_stretches(without_drift(model, drift), runs, has_truth)
        (rest, blocks), tried = held_out(stretches), model
        first = best = score(model, blocks, has_truth)
        for name, part in _parts(model, drift, has_truth):
            if not (trial := part(tried, rest)):
                notes[name] = "left alone, since the logs have none"
            elif (found := score(trial[0], blocks, has_truth)).is_worse_than(best):
                notes[name] = "left alone, since the new did worse on the held-out steps"
            elif whole := part(model, stretches):
                tried, best, (model, changes[name]) = trial[0], found, whole
                notes[name] = changes[name].note
    steps = [sum(int(each.has_truth.sum()) for each in stretches), sum(map(len, runs))]
    last = {"steps": steps, "has_truth": has_truth, "notes": notes}
    last |= {"lost": [first.lost, best.lost], "misfit": [first.misfit, best.misfit]}
    summary = model.summary | {"updates": model.summary["updates"] | last}
    return replace(model, summary=summary), changes


def _counted(model: Model) -> Model:
    """With this update in its summary, beside how many samples and frames are training's own."""
    frames = max((len(each.states) for each in cameras_of(model)), default=0)
    taught = {"count": 0, "samples": len(route_of(model).states), "frames": frames}
    before = model.summary.get("updates", taught)
    updates = {name: before[name] for name in taught} | {"count": before["count"] + 1}
    return replace(model, summary=model.summary | {"updates": updates})


def _drift(model: Model, runs: Sequence[Run], has_truth: bool) -> Array:
    drift = np.zeros(model.layout.observation_width)
    with warnings.catch_warnings():
        # The last labelling gives the warnings that still hold.
        warnings.simplefilter("ignore", KbrWarning)
        for _ in range((1 if has_truth else DRIFT_ROUNDS) if len(model.encoder.direct) else 0):
            level = without_drift(model, drift)
            if not (more := drift_in(level, trusted_stretches(level, runs, has_truth))).any():
                break
            drift += more
    return drift


def _parts(model: Model, drift: Array, has_truth: bool) -> Iterator[tuple[str, Part]]:
    if model.lidar:
        yield "walls", partial(_with_map, lambda own: own.lidar, revised)
    if model.cloud:
        yield "surfaces", partial(_with_map, lambda own: own.cloud, revised_in_cloud)
    if cameras_of(model):
        yield "frames", with_frames
    if any(isinstance(each, PointKernel) for each in model.kernels):
        yield "points", partial(with_points, has_truth)
    if drift.any():
        change = Change(drift_in_words(model, drift))
        yield "drift", lambda own, _: (without_drift(own, drift), change)
    if model.encoder.width:
        yield "readings", with_readings


def _with_map(
    kernel_of: Callable[[Model], Any], revise: Callable[..., Any], model: Model, runs: list[Run]
) -> tuple[Model, Change] | None:
    if not (
        found := revise(kernel := kernel_of(model), drives_of(runs, model.layout).in_one_array())
    ):
        return None
    kernels = tuple(found[0] if each is kernel else each for each in model.kernels)
    return replace(model, kernels=kernels), found[1]
