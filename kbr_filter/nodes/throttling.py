"""Warnings that cannot flood the log."""

import re
import time
from collections.abc import Callable

REPEAT_SECONDS = 10.0
MAX_KINDS = 16


class ThrottledWarnings:
    """Passes on each kind of warning once in a while. Those that differ in numbers are one kind."""

    def __init__(self, log: Callable[[str], object]) -> None:
        self._log = log
        self._muted_until: dict[str, float] = {}

    def __call__(self, text: str) -> None:
        now = time.monotonic()
        self._muted_until = {kind: end for kind, end in self._muted_until.items() if end > now}
        kind = re.sub(r"[-\d.]+", "", text)
        if kind not in self._muted_until and len(self._muted_until) < MAX_KINDS:
            self._muted_until[kind] = now + REPEAT_SECONDS
            self._log(text)
