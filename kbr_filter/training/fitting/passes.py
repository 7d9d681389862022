"""Builds a camera's belief from the passes of the training logs. It has no constant to tune."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.arrays import Array
from kbr_filter.filters.beliefs.frame_cloud import FrameCloudModel
from kbr_filter.filters.beliefs.frames import FrameModel
from kbr_filter.filters.motion.model import Motion
from kbr_filter.filters.motion.odometry import body_increments
from kbr_filter.sensors.kernel import FrameKernel
from kbr_filter.training.fitting.motion import with_least_slip
from kbr_filter.training.pairs.corpus import Corpus, Samples

# Links join frames within about this many spacings, where a radian counts half as much as usual.
LINKS, LINK_WIDTH = 8, 1.5
# The teacher's clock slows down below this share of its brisk pace.
STANDING = 0.2
# Standard deviations that are added to the belief's, in the kernel's scales: along a route; in
# a cloud; for a position that must stay on the path; and for a turn.
ON_ROUTE, IN_CLOUD, BESIDE_ROUTE, TURNED = 0.5, 0.75, 1.5, 0.3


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


def frame_model(
    corpus: Corpus,
    samples: Samples,
    kept: Array,
    motion: Motion,
    cameras: Sequence[FrameKernel],
    particles: int,
) -> FrameModel:
    """Of the `kept` samples. It is a cloud if there are `particles` and a camera can place them."""
    space, scales = corpus.space, np.min([camera.scales for camera in cameras], axis=0)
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
    is_route = len(space.position) <= 1
    firsts, ends = np.searchsorted(passes, passes), np.searchsorted(passes, passes, "right")
    links, link_shares = _links(space.embed(frames.states, scales * (1 + is_turn)))
    model = FrameModel(
        motion=motion,
        states=frames.states,
        velocities=frames.velocities,
        bounds=np.column_stack([firsts, ends - 1]),
        clock=clock,
        arc=arc[kept] + 1e-6 * np.arange(len(kept)),
        course=course,
        links=links,
        link_shares=link_shares,
        scales=scales,
        period=period,
        floor=(scales * np.where(is_turn, 2 * TURNED, ON_ROUTE if is_route else BESIDE_ROUTE)) ** 2,
    )
    if not (particles and any(camera.places_beside for camera in cameras)):
        return model
    moves = strides[:, path] @ [1, 1j]
    return FrameCloudModel(
        **vars(replace(model, motion=with_least_slip(motion, scales[space.position[0]]))),
        count=particles,
        ahead=float(np.angle(np.sum(moves / (np.abs(moves) + 1)))),
        cloud_floor=(scales * np.where(is_turn, TURNED, IN_CLOUD)) ** 2,
    )
