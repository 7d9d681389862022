"""A camera's rig and views, from its keyframes. One block fits the rig, and the rest keep it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.sensors.camera.points import rig as rigs
from kbr_filter.sensors.camera.points.adjusting import SLACKS, Bundle
from kbr_filter.sensors.camera.points.calibrating import first_rig, misfit
from kbr_filter.sensors.camera.points.geometry import lengths
from kbr_filter.sensors.camera.points.keyframes import Keyframes
from kbr_filter.sensors.camera.points.lenses import stated_optics
from kbr_filter.sensors.camera.points.mapping import LANDS, Block
from kbr_filter.sensors.camera.points.rig import Rig
from kbr_filter.sensors.camera.points.views import Views

BLOCK_VIEWS, FEWEST_VIEWS = 160, 4
# A fold adjusts up to so many blocks again, in rounds of these widths. It holds out the rest whole.
REPEATED_BLOCKS, AGAIN = 4, (2.0, 1.0, 1.0)
# The lens is first guessed from views up to so many apart.
NEIGHBOURS = 4
# A stated lens is wrong if a fitted one leaves less than this share of its misfit.
CLEARLY_BETTER = 0.6
# Points serve if this share of a block's frames become views, and this share of its matches land.
VIEW_SHARE, LANDED_SHARE = 0.6, 0.4
# Standard deviations beforehand: of a fitted lens's values, as shares of the focal length where
# they are pixels; of the mount in metres, fitted and stated, and in radians; of times in seconds.
LENS_SIGMAS = np.array([0.2, 0.01, 0.04, 0.04, 0.0, 0.1, 0.03])
SHIFT_SIGMAS, TURN_SIGMA, TIME_SIGMA = (0.4, 0.02), 0.2, 0.03


class Part(NamedTuple):
    """The `views` of those `rows` of the drives, and how they depart (k, 6) from the truth.

    Its `source` is kept if it may be adjusted again.
    """

    views: Views
    rows: Array
    departures: Array
    source: tuple[Block, Bundle, Array] | None


class Survey(NamedTuple):
    """The rig began at a `prior` with those `sigmas`."""

    rig: Rig
    parts: list[Part]
    prior: Rig
    sigmas: Array
    notes: tuple[str, ...] = ()

    @property
    def views(self) -> Views:
        return Views.join([each.views for each in self.parts])

    @property
    def rows(self) -> Array:
        return np.concatenate([each.rows for each in self.parts])

    def sigma(self, stated: Array) -> Array:
        """The standard deviations of the views' poses against the truth, on those axes."""
        squares = np.vstack([each.departures for each in self.parts]) ** 2
        sigma, inverse_depth = np.empty(len(stated)), np.median(self.parts[0].views.usual)
        for is_own, unit in ((stated < 3, 1 / inverse_depth), (stated >= 3, 1.0)):
            if is_own.any():
                usual = math.sqrt(np.median(squares[:, stated[is_own]].mean(axis=1)))
                sigma[is_own] = max(usual, unit * SLACKS[0] / 2)
        return sigma

    def of_only(self, kept: Array) -> "Survey":
        """As if there had been no keyframes but those rows."""
        rig, parts = self.rig, []
        for part in self.parts:
            is_kept, own = np.isin(part.rows, kept), None
            if part.source and FEWEST_VIEWS <= is_kept.sum() < len(is_kept):
                block, whole, rows = part.source
                bundle, sigmas = (
                    whole.of_only(np.isin(rows, kept)),
                    self.sigmas * (len(self.parts) == 1),
                )
                bundle.adjust(
                    block.best_tied(bundle.ties), self.prior if sigmas.any() else rig, sigmas, AGAIN
                )
                if views := block.views(bundle):
                    rig, own = bundle.rig, views[0]
            if is_kept.any():
                parts.append(part._replace(views=own or part.views.take(is_kept)))
        return self._replace(rig=rig, parts=parts)


def _blocks(rows: Array) -> list[Array]:
    return np.array_split(rows, math.ceil(len(rows) / BLOCK_VIEWS))


def _adjusted(block: Block, rig: Rig, stated: Array, sigmas: Array) -> Bundle | None:
    if not block.pairs.size:
        return None
    bundle = block.bundle(rig, stated)
    if not len((ties := block.best_tied(bundle.ties)).points):
        return None
    bundle.adjust(ties, rig, sigmas)
    if block.add_depths(bundle):
        bundle.adjust(ties, rig, sigmas, AGAIN)
    return bundle


def _part(block: Block, bundle: Bundle, rows: Array) -> Part | None:
    found, is_landed = block.views(bundle), lengths(bundle.misses()) < LANDS
    if found is None or found[1].mean() < VIEW_SHARE or is_landed.mean() < LANDED_SHARE:
        return None
    return Part(found[0], rows[found[1]], bundle.departures()[found[1]], (block, bundle, rows))


def parts_with(rig: Rig, keyframes: Keyframes, rows: Array) -> Iterator[Part]:
    """Of those keyframes, for a rig that is known."""
    for own in _blocks(rows) if len(rows) >= FEWEST_VIEWS else ():
        block = Block(keyframes.frames(own))
        bundle = _adjusted(block, rig, keyframes.stated, np.zeros(rigs.SHARED))
        if bundle and (part := _part(block, bundle, own)):
            yield part


def _first_guess(
    block: Block, keyframes: Keyframes, stated: dict[str, Any]
) -> tuple[Rig, Array, str]:
    """With its sigmas, and where its lens is from."""
    seen, sigmas = block.sightings(NEIGHBOURS), np.full(rigs.SHARED, TIME_SIGMA)
    rig, source = first_rig(seen, keyframes.size, None), "fitted"
    sigmas[rigs.LENS] = LENS_SIGMAS * np.where([1, 0, 1, 1, 0, 0, 0], rig.optics.focal, 1.0)
    if "lens" in stated:
        optics = stated_optics(stated["lens"], stated["size"], keyframes.size)
        given = optics and first_rig(seen, keyframes.size, optics)
        source = "fitted, since the stated one does not suit the pictures"
        if given and CLEARLY_BETTER * misfit(given, seen) < misfit(rig, seen):
            rig, sigmas[rigs.LENS], source = given, 0.0, "as stated"
    sigmas[rigs.SHIFT], sigmas[rigs.TURN] = SHIFT_SIGMAS["mount" in stated], TURN_SIGMA
    # What the state leaves out of the position, the mount cannot add.
    sigmas[rigs.SHIFT] *= keyframes.stated.min() < 3
    return rig._replace(shift=np.array(stated.get("mount", np.zeros(3)), float)), sigmas, source


def surveyed(keyframes: Keyframes, name: str, stated: dict[str, Any]) -> Survey | None:
    """None if points do not serve this camera. What is `stated` is its sensor's geometry."""
    if len(keyframes.rows) < FEWEST_VIEWS:
        return None
    blocks = _blocks(keyframes.rows)
    rows = max(blocks, key=lambda own: keyframes.truth(own).turns.var(axis=0).sum())
    if not len((block := Block(keyframes.frames(rows))).sightings(NEIGHBOURS).baselines):
        return None
    rig, sigmas, source = _first_guess(block, keyframes, stated)
    bundle = _adjusted(block, rig, keyframes.stated, sigmas)
    if not (bundle and (first := _part(block, bundle, rows))):
        return None
    parts = [first]
    for part in parts_with(bundle.rig, keyframes, np.setdiff1d(keyframes.rows, rows)):
        parts.append(part if len(blocks) <= REPEATED_BLOCKS else part._replace(source=None))
    views, points = (sum(map(size, (own.views.counts for own in parts))) for size in (len, np.sum))
    has_depths = bool(np.isfinite(bundle.measured).any())
    notes = [
        f"{name} has {points:,} points in {views} views" + ", by their depths" * has_depths,
        f"its lens is {math.degrees(bundle.rig.optics.field_of_view):.0f}° wide, {source}",
    ]
    if block.frames.depths is not None and not has_depths:
        notes.append("its depth image is unused, as it disagrees with the parallax")
    return Survey(bundle.rig, parts, rig, sigmas, tuple(notes))
