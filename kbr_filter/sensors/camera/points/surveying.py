"""A camera's rig and views, from its key frames. One block fits the rig, and the rest keep it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.arrays import Array
from kbr_filter.sensors.camera.points import rig as rigs
from kbr_filter.sensors.camera.points.adjusting import SLACKS, Bundle
from kbr_filter.sensors.camera.points.calibrating import first_rig, misfit
from kbr_filter.sensors.camera.points.geometry import lengths
from kbr_filter.sensors.camera.points.lenses import stated_optics
from kbr_filter.sensors.camera.points.mapping import LANDS, Block
from kbr_filter.sensors.camera.points.reel import Reel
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
LENS_DOUBTS = np.array([0.2, 0.01, 0.04, 0.04, 0.0, 0.1, 0.03])
SHIFT_DOUBTS, TURN_DOUBT, TIME_DOUBT = (0.4, 0.02), 0.2, 0.03


class Part(NamedTuple):
    """The `views` of those `rows` of the drives, and how they depart (k, 6) from the truth.

    Its `source` is kept if it may be adjusted again.
    """

    views: Views
    rows: Array
    departures: Array
    source: tuple[Block, Bundle, Array] | None


class Survey(NamedTuple):
    """The rig began at a `prior` with those `doubts`."""

    rig: Rig
    parts: list[Part]
    prior: Rig
    doubts: Array
    notes: tuple[str, ...] = ()

    @property
    def views(self) -> Views:
        return Views.join([each.views for each in self.parts])

    @property
    def rows(self) -> Array:
        return np.concatenate([each.rows for each in self.parts])

    def doubt(self, stated: Array) -> Array:
        """The standard deviations of the views' poses against the truth, on those axes."""
        squares = np.vstack([each.departures for each in self.parts]) ** 2
        doubt, nearness = np.empty(len(stated)), np.median(self.parts[0].views.usual)
        for is_own, unit in ((stated < 3, 1 / nearness), (stated >= 3, 1.0)):
            if is_own.any():
                usual = math.sqrt(np.median(squares[:, stated[is_own]].mean(axis=1)))
                doubt[is_own] = max(usual, unit * SLACKS[0] / 2)
        return doubt

    def of_only(self, kept: Array) -> "Survey":
        """As if there had been no key frames but those rows."""
        rig, parts = self.rig, []
        for part in self.parts:
            is_kept, own = np.isin(part.rows, kept), None
            if part.source and FEWEST_VIEWS <= is_kept.sum() < len(is_kept):
                block, whole, rows = part.source
                bundle, doubts = (
                    whole.of_only(np.isin(rows, kept)),
                    self.doubts * (len(self.parts) == 1),
                )
                bundle.adjust(
                    block.best_tied(bundle.ties), self.prior if doubts.any() else rig, doubts, AGAIN
                )
                if views := block.views(bundle):
                    rig, own = bundle.rig, views[0]
            if is_kept.any():
                parts.append(part._replace(views=own or part.views.take(is_kept)))
        return self._replace(rig=rig, parts=parts)


def _blocks(rows: Array) -> list[Array]:
    return np.array_split(rows, math.ceil(len(rows) / BLOCK_VIEWS))


def _adjusted(block: Block, rig: Rig, stated: Array, doubts: Array) -> Bundle | None:
    if not block.pairs.size:
        return None
    bundle = block.bundle(rig, stated)
    if not len((ties := block.best_tied(bundle.ties)).points):
        return None
    bundle.adjust(ties, rig, doubts)
    if block.add_depths(bundle):
        bundle.adjust(ties, rig, doubts, AGAIN)
    return bundle


def _part(block: Block, bundle: Bundle, rows: Array) -> Part | None:
    found, is_landed = block.views(bundle), lengths(bundle.misses()) < LANDS
    if found is None or found[1].mean() < VIEW_SHARE or is_landed.mean() < LANDED_SHARE:
        return None
    return Part(found[0], rows[found[1]], bundle.departures()[found[1]], (block, bundle, rows))


def parts_with(rig: Rig, reel: Reel, rows: Array) -> Iterator[Part]:
    """Of those key frames, for a rig that is known."""
    for own in _blocks(rows) if len(rows) >= FEWEST_VIEWS else ():
        block = Block(reel.frames(own))
        bundle = _adjusted(block, rig, reel.stated, np.zeros(rigs.SHARED))
        if bundle and (part := _part(block, bundle, own)):
            yield part


def _first_guess(block: Block, reel: Reel, stated: dict[str, Any]) -> tuple[Rig, Array, str]:
    """With its doubts, and where its lens is from."""
    seen, doubts = block.sightings(NEIGHBOURS), np.full(rigs.SHARED, TIME_DOUBT)
    rig, source = first_rig(seen, reel.size, None), "fitted"
    doubts[rigs.LENS] = LENS_DOUBTS * np.where([1, 0, 1, 1, 0, 0, 0], rig.optics.focal, 1.0)
    if "lens" in stated:
        optics = stated_optics(stated["lens"], stated["size"], reel.size)
        given = optics and first_rig(seen, reel.size, optics)
        source = "fitted, since the stated one does not suit the pictures"
        if given and CLEARLY_BETTER * misfit(given, seen) < misfit(rig, seen):
            rig, doubts[rigs.LENS], source = given, 0.0, "as stated"
    doubts[rigs.SHIFT], doubts[rigs.TURN] = SHIFT_DOUBTS["mount" in stated], TURN_DOUBT
    # What the state leaves out of the position, the mount cannot add.
    doubts[rigs.SHIFT] *= reel.stated.min() < 3
    return rig._replace(shift=np.array(stated.get("mount", np.zeros(3)), float)), doubts, source


def surveyed(reel: Reel, name: str, stated: dict[str, Any]) -> Survey | None:
    """None if points do not serve this camera. What is `stated` is its sensor's geometry."""
    if len(reel.rows) < FEWEST_VIEWS:
        return None
    blocks = _blocks(reel.rows)
    rows = max(blocks, key=lambda own: reel.truth(own).turns.var(axis=0).sum())
    if not len((block := Block(reel.frames(rows))).sightings(NEIGHBOURS).baselines):
        return None
    rig, doubts, source = _first_guess(block, reel, stated)
    bundle = _adjusted(block, rig, reel.stated, doubts)
    if not (bundle and (first := _part(block, bundle, rows))):
        return None
    parts = [first]
    for part in parts_with(bundle.rig, reel, np.setdiff1d(reel.rows, rows)):
        parts.append(part if len(blocks) <= REPEATED_BLOCKS else part._replace(source=None))
    views, points = (sum(map(size, (own.views.counts for own in parts))) for size in (len, np.sum))
    has_depths = bool(np.isfinite(bundle.measured).any())
    notes = [
        f"{name} has {points:,} points in {views} views" + ", by their depths" * has_depths,
        f"its lens is {math.degrees(bundle.rig.optics.field_of_view):.0f}° wide, {source}",
    ]
    if block.frames.depths is not None and not has_depths:
        notes.append("its depth image is unused, as it disagrees with the parallax")
    return Survey(bundle.rig, parts, rig, doubts, tuple(notes))
