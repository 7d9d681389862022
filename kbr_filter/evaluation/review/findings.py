"""The figures of some drives, as plain values: what the page shows, and what --json prints."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.evaluation.review.drive import Drive, differences
from kbr_filter.filters.status import COASTING, LOST, OK
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.sensors.alignment.ticks import SECOND
from kbr_filter.sensors.revision import Change

Facts = dict[str, Any]
THIS, OTHER, ALIKE = "this filter", "the other", "alike"
# Scans fit two poses alike within this log likelihood. Differences this few seconds apart are one.
TIE, PAUSE = 2.0, 2.0
# Places are squares of at least so many metres, and of this share of the drives' extent.
LEAST_SQUARE, SQUARE_SHARE, MOST_PLACES = 2.0, 1 / 40, 10
# What has changed is measured in squares of so many metres, and a place needs so many of them.
PATCH, FEWEST_PATCHES = 0.25, 4


def _stretches(is_in: Array) -> Iterator[slice]:
    edges = np.flatnonzero(np.diff(np.r_[0, is_in, 0]))
    return map(slice, edges[::2].tolist(), edges[1::2].tolist())


def _when(drive: Drive, rows: Array) -> Facts:
    return {
        "start": float(drive.t[rows[0]]),
        "stamp": int(drive.stamps_ns[rows[0]]) / SECOND,
        "seconds": float(drive.t[min(rows[-1] + 1, len(drive.t) - 1)] - drive.t[rows[0]]),
    }


def _lost(drive: Drive, axes: list[int]) -> Iterator[Facts]:
    """A stretch's place is the last one that was known, or after a start the first."""
    for own in _stretches(drive.status == LOST):
        at = own.start - 1 if own.start else own.stop
        yield _when(drive, np.r_[own]) | {
            "place": drive.means[at, axes].tolist() if at < len(drive.t) else None,
            "reason": Counter(drive.reasons[own]).most_common(1)[0][0],
        }


def _verdict(leads: Array) -> str | None:
    if not len(known := leads[np.isfinite(leads)]):
        return None
    return ALIKE if abs(lead := np.median(known)) < TIE else THIS if lead > 0 else OTHER


def _comparison(drive: Drive, space: StateSpace) -> Facts | None:
    """Only where this filter says that it knows the pose."""
    if not drive.other:
        return None
    metres, turns, differs = differences(space, drive.means, drive.others)
    is_compared = np.isfinite(metres) & (drive.status != LOST)
    rows = np.flatnonzero(differs & is_compared)
    agreed = np.cumsum(is_compared & ~differs)[rows]
    breaks = np.flatnonzero((np.diff(drive.t[rows]) > PAUSE) & (np.diff(agreed) > 0)) + 1
    stretches = [
        _when(drive, own)
        | {
            "place": drive.means[own[metres[own].argmax()], space.position[:2]].tolist(),
            "metres": float(metres[own].max()),
            "degrees": float(np.degrees(turns[own].max())),
            "fits_better": _verdict(drive.leads[own]),
        }
        for own in np.split(rows, breaks)
        if len(own)
    ]
    return {
        "source": drive.other,
        "steps": int(is_compared.sum()),
        "differing": len(rows),
        "median": float(np.median(metres[is_compared])) if is_compared.any() else None,
        "stretches": stretches,
    }


def _distance(drive: Drive, axes: list[int]) -> float:
    """Between poses a second apart, since neighbours differ mostly by noise."""
    rows = np.union1d(np.unique(drive.t // 1, return_index=True)[1], len(drive.t) - 1)
    legs = np.linalg.norm(np.diff(drive.means[rows][:, axes], axis=0), axis=1)
    return float(legs[np.diff(np.cumsum(drive.status == LOST)[rows]) == 0].sum())


def _shares(drives: Sequence[Drive]) -> Facts:
    status = np.concatenate([each.status for each in drives])
    return {
        "steps": len(status),
        "seconds": float(sum(each.t[-1] for each in drives)),
        **{word: float(np.mean(status == word)) for word in (OK, COASTING, LOST)},
    }


def _weak_places(logs: list[Facts], square: float) -> list[Facts]:
    """Where a filter that had been localised was lost, the longest first."""
    places: dict[tuple[float, ...], list[tuple[str, Facts]]] = {}
    for log in logs:
        for each in log["lost_stretches"]:
            if each["start"] and each["place"]:
                key = tuple(np.floor_divide(each["place"], square))
                places.setdefault(key, []).append((log["log"], each))
    found: list[Facts] = [
        {
            "place": np.mean([each["place"] for _, each in own], axis=0).tolist(),
            "stretches": len(own),
            "logs": len({name for name, _ in own}),
            "seconds": sum(each["seconds"] for _, each in own),
        }
        for own in places.values()
    ]
    return sorted(found, key=lambda each: -each["seconds"])[:MOST_PLACES]


def _changes(change: Change, square: float) -> Facts:
    """The metres of outline that came and went: in all, and by place, the most first."""
    came, went = ((np.unique(each // PATCH, axis=0) + 0.5) * PATCH for each in change[1:3])
    points = np.vstack([came, went])
    _, numbers, counts = np.unique(
        points // square, axis=0, return_inverse=True, return_counts=True
    )
    members = (
        numbers.ravel() == at
        for at in np.argsort(-counts, kind="stable")[:MOST_PLACES]
        if counts[at] >= FEWEST_PATCHES
    )
    places = [
        {
            "place": points[own].mean(axis=0).tolist(),
            "came": PATCH * int(own[: len(came)].sum()),
            "went": PATCH * int(own[len(came) :].sum()),
        }
        for own in members
    ]
    return {"came": PATCH * len(came), "went": PATCH * len(went), "places": places}


def findings(
    drives: Sequence[Drive], space: StateSpace, is_located: bool, change: Change | None
) -> Facts:
    axes = space.position[:2] if is_located and space.has_position else []
    logs: list[Facts] = [
        {
            "log": each.name,
            **_shares([each]),
            "distance": _distance(each, space.position) if axes else None,
            "lost_stretches": [*_lost(each, axes)],
            "comparison": _comparison(each, space),
            "topics": each.topics,
        }
        for each in drives
    ]
    known = np.vstack([each.means[each.status != LOST][:, axes] for each in drives])
    square = max(LEAST_SQUARE, SQUARE_SHARE * np.ptp(known, axis=0).max() if known.size else 0.0)
    distance = sum(each["distance"] for each in logs) if axes else None
    return {
        "total": _shares(drives) | {"distance": distance},
        "logs": logs,
        "weak_places": _weak_places(logs, square),
        "map": change and _changes(change, square),
    }
