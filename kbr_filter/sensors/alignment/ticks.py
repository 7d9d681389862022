"""A step together with its exact time."""

from typing import NamedTuple

from kbr_filter.data.runs import Step

SECOND = 1_000_000_000
# A stamp that is older by this much is a jump of the clock, and not a late message.
JUMP_BACK_NS = SECOND


class Tick(NamedTuple):
    """A step whose `t` counts from the log's first step, so that floats keep its length.

    `restart` says that the clock jumped before it. `stamped` is False where `stamp_ns` is the
    receive time. `label` is the time as a CSV spells it, where that is not in seconds. A step
    `is_reckoned` if the motion led it, in an outage of every sensor.
    """

    step: Step
    stamp_ns: int
    restart: bool = False
    receive_ns: int = 0
    stamped: bool = True
    label: str = ""
    is_reckoned: bool = False


def seconds_text(stamp_ns: int) -> str:
    """A stamp in seconds, exactly."""
    whole, fraction = divmod(abs(stamp_ns), SECOND)
    digits = f"{fraction:09d}".rstrip("0") or "0"
    return f"{'-' if stamp_ns < 0 else ''}{whole}.{digits}"


def span_text(first_ns: int, last_ns: int) -> str:
    return f"{first_ns / SECOND:.3f} s to {last_ns / SECOND:.3f} s"
