"""Cameras keep a later drive's frames as passes of their own, where those show something new."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.data.runs import Run
from kbr_filter.filters.beliefs.gaussians import GaussianModel
from kbr_filter.filters.beliefs.route import Route
from kbr_filter.filters.beliefs.transitions import Passes
from kbr_filter.model.model import Model
from kbr_filter.sensors.camera.kernel import CameraKernel
from kbr_filter.sensors.camera.learner import COVERED, CameraLearner
from kbr_filter.sensors.camera.points.kernel import PointKernel
from kbr_filter.sensors.camera.points.revising import with_more_views
from kbr_filter.sensors.learner import Pairs
from kbr_filter.sensors.revision import Change
from kbr_filter.training.fitting.passes import Timeline, linked_passes, timeline
from kbr_filter.training.pairs.corpus import Corpus, build_corpus
from kbr_filter.training.pairs.drives import drives_of
from kbr_filter.training.pairs.own_kernels import distinct_frames
from kbr_filter.updating.judge import Part
from kbr_filter.updating.routes import route_of, sampling_of, seen_and_unseen, shown, with_route

# Later frames are kept or dropped so many at a time.
BLOCK = 20
# A block with this cosine to earlier frames of its place shows nothing new.
KNOWN = 0.6
# Later frames are at most this many times as many as those of training.
MOST_LOOKS = 3


def cameras_of(model: Model) -> list[CameraKernel]:
    return [each for each in model.kernels if isinstance(each, CameraKernel)]


def _worth_keeping(cameras: list[CameraKernel], taught: int, held: int) -> Array:
    """Rows. Of the frames after the `taught` ones, those from `held` on have just been added."""
    later = np.arange(taught, len(cameras[0].states))
    likeness = np.min([each.likeness(later) for each in cameras], axis=0)
    starts = np.r_[taught:held:BLOCK, held : later[-1] + 1 : BLOCK] - taught
    sizes = np.diff(starts, append=len(later))
    means = np.add.reduceat(likeness, starts) / sizes
    order = np.argsort(means, kind="stable")
    is_kept = np.zeros(len(starts), bool)
    is_kept[order] = (np.cumsum(sizes[order]) <= MOST_LOOKS * taught) & (means[order] < KNOWN)
    return np.r_[:taught, later[np.repeat(is_kept, sizes)]]


def _along_more_passes(
    belief: Route, corpus: Corpus, added: Array, rows: Array, scales: Array
) -> Any:
    """With the corpus's samples `added`, and then only the `rows`."""
    sampling = sampling_of(belief)
    if sampling is None or not isinstance(old := sampling.transition, Passes):
        raise KbrError("the model is damaged (its frames have no passes); copy or train it again")
    new, frames = timeline(corpus, corpus.samples, added, scales, old.course), corpus.samples[added]
    passes = np.r_[old.bounds[:, 0], old.count + new.passes][rows]
    line = Timeline(
        np.cumsum(np.r_[0, (np.diff(passes) != 0) | (np.diff(rows) > 1)]),
        np.r_[old.clock, old.clock[-1] + 1 + new.clock][rows],
        np.r_[old.arc, old.arc[-1] + 1 + new.arc][rows],
    )
    states = np.vstack([belief.states, frames.states])[rows]
    velocities = np.vstack([belief.velocities, frames.velocities])[rows]
    transition = linked_passes(belief.space, states, scales, line, old.period, old.course)
    return with_route(belief, states, velocities, replace(sampling, transition=transition))


def with_frames(model: Model, runs: list[Run]) -> tuple[Model, Change] | None:
    """None if a camera has no frames in the runs."""
    old, space = cameras_of(model), model.kbr.space
    corpus = build_corpus(runs, model.layout, model.vectors, keep_observations=True)
    observations, states = corpus.steps.observations[corpus.samples.row], corpus.samples.states
    learners = [CameraLearner((each.sensor,), (), space) for each in old]
    if not all(len(observations.rows_of(each.sensor)) for each in old):
        return None
    added, held = distinct_frames(learners, observations), len(old[0].states)
    assert added is not None
    pairs = Pairs(states, observations, corpus.steps.stretch[corpus.samples.row], added)
    grown = [learner.extended(each, pairs) for learner, each in zip(learners, old, strict=True)]
    rows = _worth_keeping(grown, model.summary["updates"]["frames"], held)
    cameras, scales = (each.with_only(rows) for each in grown), np.min([c.radii for c in old], 0)
    kernels = tuple(
        next(cameras) if isinstance(each, CameraKernel) else each for each in model.kernels
    )
    belief = model.kbr
    if not isinstance(belief, GaussianModel):
        belief = _along_more_passes(route_of(model), corpus, added, rows, scales)
    came, went = grown[0].states[rows[rows >= held]], np.delete(old[0].states, rows[rows < held], 0)
    note = f"{len(came)} of {len(added)} frames show something new, and are kept beside the old"
    note += f"; {len(went)} later frames that add least made way" * bool(len(went))
    places = seen_and_unseen(space, old[0].states, states, COVERED * scales)
    change = Change(note, *(shown(space, each) for each in (came, went, *places)))
    return replace(model, kernels=kernels, kbr=belief), change


def with_points(has_truth: bool, model: Model, runs: list[Run]) -> tuple[Model, Change]:
    drives, kernels, came = drives_of(runs, model.layout), list(model.kernels), 0
    for at, kernel in enumerate(kernels):
        if isinstance(kernel, PointKernel):
            kernels[at], more = with_more_views(kernel, model.layout, drives, has_truth)
            came += more
    note = f"{came} views show something new, and their points are kept beside the old"
    return replace(model, kernels=tuple(kernels)), Change(note)


def camera_parts(model: Model, has_truth: bool) -> Iterator[tuple[str, Part]]:
    if cameras_of(model):
        yield "frames", with_frames
    if any(isinstance(each, PointKernel) for each in model.kernels):
        yield "points", partial(with_points, has_truth)
