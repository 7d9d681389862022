"""Builds a belief that moves along the passes of the training logs. It has no constant to tune."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.arrays import Array
from kbr_filter.filters.beliefs.particles import ParticleModel
from kbr_filter.filters.beliefs.samples import SampleModel, Sampling
from kbr_filter.filters.beliefs.transitions import Passes
from kbr_filter.filters.motion.model import Motion
from kbr_filter.filters.motion.odometry import body_increments
from kbr_filter.sensors.kernel import SensorKernel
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


def _odometry_arc(corpus: Corpus, samples: Samples) -> tuple[Array, Array]:
    """The direction in which odometry's increments mostly point, and their sum along it."""
    if not corpus.has_odometry:
        return np.zeros(6), np.zeros(len(samples))
    increments = np.nan_to_num(corpus.steps.increments)
    course = increments.sum(axis=0) * np.repeat([1, 0], 3)
    course /= np.linalg.norm(course) + 1e-12
    return course, np.cumsum(np.maximum(increments @ course, 0))[samples.row]


def _links(points: Array) -> tuple[Array, Array]:
    distances, links = cKDTree(points).query(points, list(range(1, min(LINKS, len(points)) + 1)))
    shares = np.exp(-0.5 * (distances / LINK_WIDTH) ** 2)
    return links.astype(np.int64), shares / shares.sum(axis=1, keepdims=True)


def _blur(kernels: Sequence[SensorKernel], is_free: bool) -> Array:
    expected = filter(None, (kernel.expectation(is_free) for kernel in kernels))
    return np.min([each.blur for each in expected], axis=0)


def pass_model(
    corpus: Corpus,
    samples: Samples,
    kept: Array,
    motion: Motion,
    kernels: Sequence[SensorKernel],
    particles: int,
) -> SampleModel | ParticleModel:
    """Of the `kept` samples. It is a cloud if there are `particles` and a kernel can place them."""
    space, scales = corpus.space, np.min([kernel.radii for kernel in kernels], axis=0)
    passes = corpus.steps.stretch[samples.row]
    is_joined = np.diff(passes) == 0
    steps = np.linalg.norm(space.minus(samples.states[1:], samples.states[:-1]) / scales, axis=1)
    seconds = np.maximum(np.diff(corpus.steps.t[samples.row]), 1e-6)
    speeds = steps / seconds * is_joined
    seconds *= np.clip(speeds / (STANDING * np.percentile(speeds, 75) + 1e-12), 1e-3, 1)
    clock = np.cumsum(np.r_[0.0, np.where(is_joined, seconds, 1.0)])[kept]
    course, arc = _odometry_arc(corpus, samples)
    frames, passes = samples[kept], passes[kept]

    path = space.error_axes
    strides = body_increments(space, frames.states[:-1], frames.states[1:]) / scales
    paces = (np.linalg.norm(strides[:, path], axis=1) / np.diff(clock))[np.diff(passes) == 0]
    period = 1 / float(np.median(paces[paces > 0])) if paces.any() else corpus.period
    is_turn = ~np.isin(np.arange(len(scales)), space.to_tangent(space.plain)) & bool(space.plain)
    firsts, ends = np.searchsorted(passes, passes), np.searchsorted(passes, passes, "right")
    links = _links(space.embed(frames.states, scales * (1 + is_turn)))
    bounds, arc = np.column_stack([firsts, ends - 1]), arc[kept] + 1e-6 * np.arange(len(kept))
    transition = Passes(period, bounds, clock, arc, course, *links)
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
        radii=scales * np.where(is_turn, GUIDED_TURN, 1.0),
        count=particles,
        floor=GUIDED_MASS,
        guide=replace(on_path, active=GUIDING),
        blur=_blur(kernels, is_free=True),
        cruise=cruise,
    )
