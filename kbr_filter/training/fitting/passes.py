"""Builds a belief that moves along the passes of the training logs. It has no constant to tune."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.filters.beliefs.particles import ParticleModel
from kbr_filter.filters.beliefs.samples import SampleModel, Sampling
from kbr_filter.filters.beliefs.transitions import Passes
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion.model import Motion
from kbr_filter.motion.odometry import body_increments
from kbr_filter.sensors.sample_kernel import SampleKernel
from kbr_filter.training.fitting.motion import with_least_slip
from kbr_filter.training.pairs.corpus import Corpus, Samples

# Links join frames within about this many spacings, where a radian counts half as much as usual.
LINKS, LINK_WIDTH = 8, 1.5
# The teacher's clock slows down below this share of its brisk pace.
STANDING = 0.2
# Samples that the belief keeps, and that it keeps as a guide.
ACTIVE, GUIDING = 64, 32
# Particles from the guide get this share of the weight, and this share of a turn's radius.
GUIDED_MASS, GUIDED_TURN = 1e-3, 0.2


class Timeline(NamedTuple):
    """For samples in the order of time: each one's pass, its `clock` and its `arc`."""

    passes: Array
    clock: Array
    arc: Array


def timeline(
    corpus: Corpus, samples: Samples, kept: Array, scales: Array, course: Array
) -> Timeline:
    """Of the `kept` samples. `scales` are their radii. Odometry counts along the `course`."""
    passes, states = corpus.steps.stretch[samples.row], samples.states
    is_joined = np.diff(passes) == 0
    steps = np.linalg.norm(corpus.space.minus(states[1:], states[:-1]) / scales, axis=1)
    seconds = np.maximum(np.diff(corpus.steps.t[samples.row]), 1e-6)
    speeds = steps / seconds * is_joined
    seconds *= np.clip(speeds / (STANDING * np.percentile(speeds, 75) + 1e-12), 1e-3, 1)
    clock, arc = np.cumsum(np.r_[0.0, np.where(is_joined, seconds, 1.0)]), np.zeros(len(samples))
    if corpus.has_odometry:
        arc = np.cumsum(np.maximum(np.nan_to_num(corpus.steps.increments) @ course, 0))[samples.row]
    return Timeline(passes[kept], clock[kept], arc[kept] + 1e-6 * np.arange(len(kept)))


def _course(corpus: Corpus) -> Array:
    """The direction in which odometry's increments mostly point."""
    if not corpus.has_odometry:
        return np.zeros(6)
    course = np.nansum(corpus.steps.increments, axis=0) * np.repeat([1, 0], 3)
    return course / (np.linalg.norm(course) + 1e-12)


def _turns(space: StateSpace) -> Array:
    return ~np.isin(np.arange(space.tangent_dim), space.to_tangent(space.plain)) & bool(space.plain)


def linked_passes(
    space: StateSpace, states: Array, scales: Array, line: Timeline, period: float, course: Array
) -> Passes:
    points, passes = space.embed(states, scales * (1 + _turns(space))), line.passes
    distances, links = cKDTree(points).query(points, list(range(1, min(LINKS, len(points)) + 1)))
    shares = np.exp(-0.5 * (distances / LINK_WIDTH) ** 2)
    shares /= shares.sum(axis=1, keepdims=True)
    firsts, ends = np.searchsorted(passes, passes), np.searchsorted(passes, passes, "right")
    bounds = np.column_stack([firsts, ends - 1])
    return Passes(period, bounds, line.clock, line.arc, course, links.astype(np.int64), shares)


def _blur(kernels: Sequence[SampleKernel], is_free: bool) -> Array:
    expected = filter(None, (kernel.expectation(is_free) for kernel in kernels))
    return np.min([each.blur for each in expected], axis=0)


def pass_model(
    corpus: Corpus,
    samples: Samples,
    kept: Array,
    motion: Motion,
    kernels: Sequence[SampleKernel],
    particles: int,
) -> SampleModel | ParticleModel:
    """Of the `kept` samples. It is a cloud if there are `particles` and a kernel can place them."""
    space, scales = corpus.space, np.min([kernel.radii for kernel in kernels], axis=0)
    course, frames, path = _course(corpus), samples[kept], space.error_axes
    passes, clock, _ = line = timeline(corpus, samples, kept, scales, course)
    strides = body_increments(space, frames.states[:-1], frames.states[1:]) / scales
    paces = (np.linalg.norm(strides[:, path], axis=1) / np.diff(clock))[np.diff(passes) == 0]
    period = 1 / float(np.median(paces[paces > 0])) if paces.any() else corpus.period
    transition = linked_passes(space, frames.states, scales, line, period, course)
    route = frames.states, frames.velocities
    on_path = Sampling(transition, ACTIVE, 0.0, _blur(kernels, is_free=False))
    if not (particles and any(kernel.places_beside for kernel in kernels)):
        return SampleModel(motion, *route, on_path)
    moves, cruise = strides[:, path] @ [1, 1j], np.zeros(3)
    ahead = np.angle(np.sum(moves / (np.abs(moves) + 1)))
    cruise[path] = scales[path] / period * [np.cos(ahead), np.sin(ahead)]
    return ParticleModel(
        with_least_slip(motion, scales[path[0]]),
        *route,
        radii=scales * np.where(_turns(space), GUIDED_TURN, 1.0),
        count=particles,
        floor=GUIDED_MASS,
        guide=replace(on_path, active=GUIDING),
        blur=_blur(kernels, is_free=True),
        cruise=cruise,
    )
