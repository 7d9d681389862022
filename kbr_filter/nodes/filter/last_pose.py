"""Keeps the robot's last pose in a file, as a hint for the next start."""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import yaml

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.base.files import atomic_write, read_yaml
from kbr_filter.filters.status import LOST
from kbr_filter.nodes.filter.estimator import Estimator
from kbr_filter.nodes.filter.settings import Settings

NO_FILE = "none"
SAVE_SECONDS = 1.0
# A robot that has moved by fewer metres stands. One that does not may be so many metres further
# on by the time that the node dies, which is too vague to settle places that look alike.
STANDING, UNSEEN_WAY = 0.02, 1.5
# Even one that stood may have been pushed so far since.
NUDGE = 0.3


def _path(settings: Settings, node: str) -> Path | None:
    if settings.pose_file == NO_FILE or not (settings.pose_file or settings.nav2):
        return None
    home = Path(os.environ.get("ROS_HOME") or "~/.ros") / "kbr_filter"
    usual = home / f"{node.strip('/').replace('/', '.')}.yaml"
    return Path(os.path.expanduser(settings.pose_file or usual))  # noqa: PTH111 (it never raises)


def _place(estimator: Estimator) -> list[str]:
    """What a pose is a pose in."""
    settings = estimator.settings
    return [os.path.realpath(settings.map or settings.model), *estimator.layout.space.names]


class LastPose:
    def __init__(self, node_name: str, warn: Callable[[str], None]) -> None:
        self._node_name, self._warn = node_name, warn
        self._saved: tuple[Array, bool] | None = None
        self._next = 0.0

    def restore(self, estimator: Estimator) -> bool:
        """Give the estimator the pose, if one was kept for its map."""
        if (path := _path(estimator.settings, self._node_name)) is None or not os.path.exists(path):  # noqa: PTH110
            return False
        try:
            kept = read_yaml(path)
            if kept["place"] != _place(estimator):
                return False
            spread, space = estimator.model.initial_spread.copy(), estimator.layout.space
            spread[space.error_axes] += (
                NUDGE * space.has_position if kept["is_sure"] else UNSEEN_WAY
            )
            estimator.hint(kept["state"], np.diag(spread**2))
        except (KbrError, KeyError, TypeError, ValueError) as error:
            self._warn(f"the last pose in {path} is not used: {error}")
            return False
        return True

    def save(self, estimator: Estimator, is_final: bool = False) -> None:
        """At most once a second, and only what has changed."""
        now, state = time.monotonic(), estimator.trusted_state
        path = _path(estimator.settings, self._node_name)
        if path is None or state is None or (now < self._next and not is_final):
            return
        before, was_sure = self._saved or (state, False)
        stands = self._saved is not None and math.dist(state, before) < STANDING
        is_sure = estimator.latest.status != LOST and (stands or is_final)
        self._next = now + SAVE_SECONDS
        if stands and is_sure == was_sure:
            return
        self._saved = state, is_sure
        kept = {"place": _place(estimator), "state": state.tolist(), "is_sure": is_sure}
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with atomic_write(path) as temporary:
                temporary.write_text(yaml.safe_dump(kept), encoding="utf-8")
        except KbrError as error:
            self._warn(f"the last pose is not kept: {error}")
