"""From a model and later drives to a new model. `update` lists the stages."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrWarning
from kbr_filter.data.runs import Run
from kbr_filter.filters.navigation.model import NavigationModel
from kbr_filter.filters.plant.model import PlantModel
from kbr_filter.model.model import Model
from kbr_filter.parallel.jobs import one_blas_thread
from kbr_filter.sensors.revision import Change
from kbr_filter.training.pairs.checks import require_shapes
from kbr_filter.training.pairs.corpus import MIN_SAMPLES
from kbr_filter.training.pairs.drives import drives_of
from kbr_filter.updating.drift import drift_in, drift_in_words, without_drift
from kbr_filter.updating.frames import camera_parts, cameras_of
from kbr_filter.updating.judge import Judge, Part
from kbr_filter.updating.readings import with_readings
from kbr_filter.updating.routes import route_of
from kbr_filter.updating.stretches import trusted_stretches

# A drift also shifts the states that it is measured at, so it shows only in rounds.
DRIFT_ROUNDS = 4


def update(
    model: Model, runs: Sequence[Run], has_truth: bool, redraws: bool = False
) -> tuple[Model, dict[str, Change]]:
    """The new model, and what changed in each part that was not left alone."""
    if isinstance(model.kbr, PlantModel | NavigationModel):
        text = "this model keeps no map or samples, so it is left alone; train on all the logs"
        warnings.warn(text, KbrWarning, stacklevel=2)
        return model, {}
    require_shapes(runs, model.layout, may_be_placed=True)
    model, notes, changes = _counted(model), {}, {}
    with one_blas_thread():
        drift = _drift(model, runs, has_truth)
        stretches = trusted_stretches(without_drift(model, drift), runs, has_truth)
        judge = Judge(model, stretches, has_truth)
        first = judge.score
        for name, part in _parts(model, drift, has_truth, redraws):
            if refusal := judge.refusal(name, part, is_asked=redraws and name == "walls"):
                notes[name] = f"left alone, since {refusal}"
            elif whole := part(model, stretches):
                (model, changes[name]), notes[name] = whole, whole[1].note
                judge.keep()
    steps = [sum(int(each.has_truth.sum()) for each in stretches), sum(map(len, runs))]
    misfits = [each.error if has_truth else each.novelty for each in (first, judge.score)]
    last = {"steps": steps, "has_truth": has_truth, "notes": notes}
    last |= {"lost": [first.lost, judge.score.lost], "misfit": misfits}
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
        for _ in range(
            (1 if has_truth else DRIFT_ROUNDS) if len(model.vectors.encoder.direct) else 0
        ):
            level = without_drift(model, drift)
            if not (more := drift_in(level, trusted_stretches(level, runs, has_truth))).any():
                break
            drift += more
    return drift


def _parts(
    model: Model, drift: Array, has_truth: bool, redraws: bool
) -> Iterator[tuple[str, Part]]:
    for at, kernel in enumerate(model.maps):
        yield kernel.part, partial(_with_map, at, redraws)
    yield from camera_parts(model, has_truth)
    if drift.any():
        yield "drift", partial(_with_drift, None if has_truth else drift)
    if model.vectors.encoder.width:
        yield "readings", with_readings


def _with_drift(drift: Array | None, model: Model, runs: list[Run]) -> tuple[Model, Change] | None:
    """Without a given `drift`, it is measured at the runs' states."""
    if drift is None and sum(map(len, runs)) >= MIN_SAMPLES:
        drift = drift_in(model, runs)
    if drift is None or not drift.any():
        return None
    return without_drift(model, drift), Change(drift_in_words(model, drift))


def _with_map(at: int, redraws: bool, model: Model, runs: list[Run]) -> tuple[Model, Change] | None:
    kernel = model.maps[at]
    if not (found := kernel.revised(drives_of(runs, model.layout), redraws)):
        return None
    kernels: Any = tuple(found[0] if each is kernel else each for each in model.kernels)
    return replace(model, kernels=kernels), found[1]
