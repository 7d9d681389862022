"""From the frames of a drive to views: a block of keyframes at a time is matched and adjusted."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.camera.points.adjusting import DEPTH_SIGMA, Bundle, Ties
from kbr_filter.sensors.camera.points.calibrating import Sightings, triangulated
from kbr_filter.sensors.camera.points.features import features_of, fit_words, matches, signature
from kbr_filter.sensors.camera.points.geometry import lengths
from kbr_filter.sensors.camera.points.rig import Rig, Truth
from kbr_filter.sensors.camera.points.views import Views
from kbr_filter.sensors.camera.snapshots import Size, picture_in

# A view is matched with those so many later, and with so many that look most alike.
LATER, ALIKE = (1, 2, 4, 8), 2
# Two views need so many matches. At the true poses, a match misses by at most so many pixels.
FEWEST_MATCHES, WORST_MISS = 15, 40.0
# So many points of each view are adjusted with the poses. A view keeps so many, and needs so many.
ADJUSTED, MOST_POINTS, FEWEST_POINTS = 60, 300, 20
# A point is kept if a match lands within so many pixels.
LANDS = 1.5
# Where nothing shows how far things are, they are at this inverse of metres.
USUAL_INVERSE_DEPTH = 0.5
# In radians, as the points see it: the truth's first slack, and that of the axes that it lacks.
SLACK, UNSTATED_SLACK = 0.02, 0.07
# Depths that disagree with the parallax by this share are not used.
WRONG_DEPTH = 0.2


class Frames(NamedTuple):
    """Keyframes: their JPEG `files` of a `size`, their `truth`, and maybe `depths` (k, h, w)."""

    files: list[Array | None]
    size: Size
    truth: Truth
    depths: Array | None


class Block:
    """The features of some keyframes, and the `pairs` (2, m) of them that match."""

    def __init__(self, frames: Frames) -> None:
        blank = np.zeros(frames.size[::-1], np.uint8)
        greys = (picture_in(file, frames.size) for file in frames.files)
        self.frames, self._each = frames, [features_of(blank if g is None else g) for g in greys]
        counts = [len(each.pixels) for each in self._each]
        self._firsts, self.owners = (
            np.cumsum([0, *counts]),
            np.repeat(np.arange(len(counts)), counts),
        )
        self.pixels = np.vstack([each.pixels for each in self._each]).astype(float)
        self.descriptors = np.vstack([each.descriptors for each in self._each])
        self.words, self.pairs = fit_words(self.descriptors), np.empty((2, 0), np.int64)
        for first, second in self._partners():
            own, other = matches(self._each[first].descriptors, self._each[second].descriptors)
            if len(own) >= FEWEST_MATCHES:
                found = own + self._firsts[first], other + self._firsts[second]
                self.pairs = np.hstack([self.pairs, found])

    def _partners(self) -> list[tuple[int, int]]:
        signatures = np.array([signature(each.descriptors, self.words) for each in self._each])
        count, pairs = len(signatures), set()
        for view, likeness in enumerate(signatures @ signatures.T):
            others = [at for at in np.argsort(-likeness).tolist() if abs(at - view) > LATER[-1]]
            others = others[:ALIKE] + [view + step for step in LATER if view + step < count]
            pairs |= {(min(view, other), max(view, other)) for other in others}
        return sorted(pairs)

    def sightings(self, most_apart: int | None = None) -> Sightings:
        """Of the matches, or of those between views that follow each other so closely."""
        pairs, truth = self.pairs, self.frames.truth
        if most_apart:
            pairs = pairs[:, np.diff(self.owners[pairs], axis=0)[0] <= most_apart]
        views = self.owners[pairs]
        baselines = truth.places[views[0]] - truth.places[views[1]]
        return Sightings(self.pixels[pairs], truth.turns[views], baselines)

    def bundle(self, rig: Rig, stated: Array) -> Bundle:
        """At the true poses."""
        seen = self.sightings()
        inverse_depth, misses = triangulated(rig, seen)
        has_parallax = (inverse_depth * lengths(seen.baselines) > 0.02) & (misses < WORST_MISS / 8)
        is_shown = has_parallax.sum() > 0.02 * len(misses)
        usual = float(np.median(inverse_depth[has_parallax])) if is_shown else USUAL_INVERSE_DEPTH
        pairs = self.pairs[:, misses < WORST_MISS]
        points, others = np.hstack([pairs, pairs[::-1]])
        ties = Ties(points, self.owners[others], self.pixels[others]).take(
            np.argsort(points, kind="stable")
        )
        slack = np.where(np.isin(range(6), stated), SLACK, UNSTATED_SLACK)
        return Bundle(self.frames.truth, rig, self.owners, self.pixels, ties, usual, slack, stated)

    def add_depths(self, bundle: Bundle) -> bool:
        """To an adjusted bundle, unless they disagree with what the parallax shows."""
        measured = self._measured(bundle.rig)
        is_shown = np.isfinite(measured) & (bundle.sigmas < WRONG_DEPTH / 2 * bundle.inverse_depth)
        errors = np.abs(np.log(bundle.inverse_depth[is_shown] / measured[is_shown]))
        if np.isnan(measured).all() or (
            len(errors) > FEWEST_POINTS and np.median(errors) > WRONG_DEPTH
        ):
            return False
        bundle.measured = measured
        bundle.inverse_depth = np.where(np.isnan(measured), bundle.inverse_depth, measured)
        return True

    def _measured(self, rig: Rig) -> Array:
        """Each feature's inverse depth by the depth image; NaN at an edge, or where it has none."""
        if (depths := self.frames.depths) is None:
            return np.full(len(self.pixels), np.nan)
        size = np.array(depths.shape[:0:-1])
        at = np.clip((self.pixels + 0.5) * size / self.frames.size - 0.5, 0, size - 1.001)
        (x, y), (right, down) = at.astype(int).T, (at % 1).T
        around = 1 / depths[self.owners, [y, y, y + 1, y + 1], [x, x + 1, x, x + 1]]
        shares = (1 - right) * (1 - down), right * (1 - down), (1 - right) * down, right * down
        is_even = around.max(axis=0) < (1 + 4 * DEPTH_SIGMA) * around.min(axis=0)
        inverse_depth = (around * shares).sum(axis=0) * rig.optics.rays(self.pixels)[:, 2]
        return np.where(is_even, inverse_depth, np.nan)

    def best_tied(self, ties: Ties) -> Ties:
        """Those of a few points of each view, which are matched often."""
        counts = np.bincount(ties.points, minlength=len(self.pixels))
        ranks = _ranks(self.owners, -counts)
        return ties.take(((ranks < 2 * ADJUSTED) & (ranks % 2 == 0))[ties.points])

    def views(self, bundle: Bundle) -> tuple[Views, Array] | None:
        """Once the `bundle` is adjusted; and which of the frames became one."""
        landed = np.bincount(bundle.ties.points, lengths(bundle.misses()) < LANDS, len(self.pixels))
        landed += np.isfinite(bundle.measured)
        is_kept = (landed > 0) & (_ranks(self.owners, -landed) < MOST_POINTS)
        counts = np.bincount(self.owners[is_kept], minlength=len(self.frames.files))
        is_view = (counts >= FEWEST_POINTS) & ~bundle.strays()
        if not is_view.any():
            return None
        is_kept &= is_view[self.owners]
        files = [each for each in compress(self.frames.files, is_view) if each is not None]
        views = Views(
            optics=bundle.rig.optics,
            words=self.words,
            places=bundle.places[is_view],
            turns=bundle.turns[is_view],
            spins=bundle.rig.readout * bundle.truth.velocities[is_view, 3:],
            looks=np.zeros(len(files), np.int64),
            sizes=np.array([len(each) for each in files]),
            counts=counts[is_view],
            pictures=np.concatenate(files),
            pixels=self.pixels[is_kept].astype(np.float32),
            inverse_depth=bundle.inverse_depth[is_kept].astype(np.float32),
            sigmas=bundle.sigmas[is_kept].astype(np.float32),
            descriptors=self.descriptors[is_kept],
        )
        return views, is_view


def _ranks(owners: Array, costs: Array) -> Array:
    """Each point's place among those of its view, from the least cost on."""
    ranks = np.empty(len(owners), int)
    ranks[np.lexsort((costs, owners))] = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return ranks
