"""A live picture, and the poses that were found for it. Each is sought once, whoever asks."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from kbr_filter.base import opencv as cv2
from kbr_filter.base.arrays import Array
from kbr_filter.sensors.camera.points.body import Body
from kbr_filter.sensors.camera.points.geometry import Pose
from kbr_filter.sensors.camera.points.locating import SURE_SHARE, Fix, Locator
from kbr_filter.sensors.camera.points.patches import pyramid_of

# The pyramid's levels, for a guess that is within a few pixels and for any other.
FINE, COARSE = range(1, -1, -1), range(2, -1, -1)
# A search from nothing is slow. After so many pictures with no sure pose, it waits as many.
PATIENCE = 4
SOUGHT_PLACES = 3
# Poses whose views are this many radians apart are different places.
APART = 0.15
_STILL = np.zeros(3)


class _Pictures(NamedTuple):
    grey: Array
    half: Array
    pyramid: Array


class TrackedFrame:
    """`fixes` are the poses that the map bears out, and `carried` is the one that the flow gives.

    That is a `move` (6,) from the picture before. The next is followed from the `chosen` fix.
    The `body` has the camera's mount at this frame.
    """

    def __init__(
        self, locator: Locator, file: Array, body: Body, before: "TrackedFrame | None"
    ) -> None:
        self.body = body
        self.fixes: list[Fix] = []
        self.carried: Fix | None = None
        self.chosen: Fix | None = None
        self._locator, self._file, self._has_searched = locator, file, False
        self._pictures: _Pictures | None = None
        self._misses: int = 0 if before is None or before.is_sure else before._misses + 1
        self.move = np.zeros(6)
        if before is not None and self._shown():
            self._follow(before)
        if before is not None:
            # A smoother keeps every reading.
            before._pictures = None

    @property
    def is_sure(self) -> bool:
        return any(fix.share >= SURE_SHARE for fix in self.fixes)

    def _shown(self) -> _Pictures | None:
        if self._pictures is None and (grey := self._locator.views.picture(self._file)) is not None:
            self._pictures = _Pictures(grey, cv2.pyrDown(grey), pyramid_of(grey))
        return self._pictures

    def _follow(self, before: "TrackedFrame") -> None:
        if before.chosen and (earlier := before._shown()) and (now := self._shown()):
            self.chosen = self.carried = self._locator.followed(
                earlier.half, before.chosen, now.half
            )
            if self.carried:
                self.move = before.chosen.pose.step_to(self.carried.pose)
                self.chosen = self.align(self.carried.pose, self.carried.spin, FINE) or self.carried

    def align(self, guess: Pose, spin: Array = _STILL, levels: range = COARSE) -> Fix | None:
        shown, look = self._shown(), self.carried.look if self.carried else 0
        if fix := shown and self._locator.aligned(shown.pyramid, guess, spin, levels, look):
            self.fixes.append(fix)
        return fix or None

    def search(self, suggested: Callable[[], list[int]]) -> None:
        """Add the places that the features show, among others in the `suggested` views."""
        is_due = self._misses < PATIENCE or self._misses % PATIENCE == 0 or self.is_sure
        if self._has_searched or not is_due or not (shown := self._shown()):
            return
        self._has_searched = True
        for guess in islice(self._locator.guesses(shown.grey, suggested()), SOUGHT_PLACES):
            if all(fix.gap(guess) > APART for fix in self.fixes):
                self.align(guess)
