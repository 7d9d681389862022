"""Training's progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

FIXED_TRIALS, USUAL_TRIALS = 8, 100


class _Tick:
    """Its copy in another process does nothing."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def __call__(self) -> None:
        if (bar := self._bar) is not None:
            # A search ends when it stops gaining, so the total is only an estimate.
            bar.total = max(bar.total, bar.n + 2)
            bar.update()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Tick, ()


@contextmanager
def trial_counter(effort: float, is_shown: bool) -> Iterator[Callable[[], None]]:
    """Gives the function to call after each trial."""
    with tqdm(
        total=FIXED_TRIALS + round(USUAL_TRIALS * effort),
        desc="training",
        # No forecast: the first trial includes compiling, and the search may end early.
        bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} trials [{elapsed}]",
        disable=not is_shown,
        leave=False,
        mininterval=0.1 if sys.stderr.isatty() else 10,
    ) as bar:
        yield _Tick(bar)
