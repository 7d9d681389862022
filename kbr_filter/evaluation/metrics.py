"""Errors of estimates against the truth, from plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from kbr_filter.base.arrays import Array
from kbr_filter.data.maps import Occupancy
from kbr_filter.filters.status import LOST
from kbr_filter.inference.spaces import StateSpace

Scores = dict[str, float | None]
STATISTICS = ("rmse", "median", "p95", "max")


class Track(NamedTuple):
    """One filter on one log, a row per step. `truth` is NaN where it is not known."""

    log: str
    t: Array
    truth: Array
    means: Array
    covariances: Array
    status: Sequence[str]
    step_us: Array | None = None


class Errors(NamedTuple):
    """A value per step, NaN without truth. `bound` is the 95% ellipse's longest half axis."""

    position: Array
    rotation: Array
    covered: Array
    bound: Array
    lost: Array


def errors_of(space: StateSpace, track: Track) -> Errors:
    truth = space.normalise(track.truth)
    known = np.isfinite(truth).all(axis=1)
    offsets = np.full((len(truth), space.tangent_dim), np.nan)
    offsets[known] = space.minus(truth[known], track.means[known])
    axes = space.error_axes
    turns = space.to_tangent(space.angular) + list(range(len(space.scalars), space.tangent_dim))
    variances, directions = np.linalg.eigh(track.covariances[:, axes][:, :, axes])
    along = np.einsum("nij,ni->nj", directions, offsets[:, axes])
    distance = (along**2 / np.maximum(variances, 1e-24)).sum(axis=1)
    limit = chdtri(len(axes), 0.05)
    return Errors(
        np.linalg.norm(offsets[:, axes], axis=1),
        np.degrees(np.linalg.norm(offsets[:, turns], axis=1)) if turns else np.array([]),
        np.where(known, distance <= limit, np.nan),
        np.sqrt(limit * np.maximum(variances[:, -1], 0.0)),
        np.array([status == LOST for status in track.status], dtype=bool),
    )


def _statistics(values: Array, prefix: str) -> Scores:
    values = values[~np.isnan(values)]
    if not len(values):
        return dict.fromkeys(prefix + name for name in STATISTICS)
    numbers = (np.sqrt(np.mean(values**2)), *np.percentile(values, [50, 95, 100]))
    return {prefix + name: float(each) for name, each in zip(STATISTICS, numbers, strict=True)}


def score(space: StateSpace, tracks: Sequence[Track]) -> Scores:
    """Over all the tracks' steps together; None for what they do not show."""
    parts = zip(*(errors_of(space, track) for track in tracks), strict=True)
    errors = Errors(*map(np.concatenate, parts))
    covered = errors.covered[~np.isnan(errors.covered)]
    times = [track.step_us for track in tracks if track.step_us is not None]
    return {
        **_statistics(errors.position, ""),
        **_statistics(errors.rotation, "rotation_"),
        "coverage95": float(covered.mean()) if len(covered) else None,
        "lost": float(errors.lost.mean()) if len(errors.lost) else None,
        "step_us": float(np.median(np.concatenate(times))) if times else None,
        "steps": len(errors.lost),
        "steps_with_truth": len(covered),
    }


def _cell(key: str, value: float | None) -> str:
    if value is None:
        return "-"
    if key in ("coverage95", "lost"):
        return f"{value:.1%}"
    if key == "step_us":
        return f"{value:.0f}"
    return f"{value:.2f}" if key.startswith("rotation") else f"{value:#.3g}".rstrip(".")


@dataclass(frozen=True)
class Evaluation:
    """Each filter's tracks, over the same logs in the same order.

    `places` are the model's held-out results by place, as `Model.summary` has them. Unless it
    `is_located`, the state is no robot's place, whatever its names.
    """

    space: StateSpace
    tracks: Mapping[str, Sequence[Track]]
    training_states: Array | None = None
    occupancy: Occupancy | None = None
    places: Mapping[str, Any] | None = None
    is_located: bool = True

    @property
    def in_metres(self) -> bool:
        return self.is_located and self.space.has_position

    @cached_property
    def scores(self) -> dict[str, Scores]:
        """By filter. Rotations are in degrees; `coverage95` and `lost` are shares of the steps."""
        return {name: score(self.space, tracks) for name, tracks in self.tracks.items()}

    def by_log(self) -> list[tuple[str, "Evaluation"]]:
        return [
            (each[0].log, replace(self, tracks=dict(zip(self.tracks, zip(each), strict=True))))
            for each in zip(*self.tracks.values(), strict=True)
        ]

    def cells(self) -> list[list[str]]:
        """The table's headings, then a row for each filter."""
        unit = " m" if self.in_metres else ""
        words = dict(zip(STATISTICS, ("RMSE", "median", "95th", "max"), strict=True))
        headings = {key: word + unit for key, word in words.items()}
        if self.space.angular or self.space.quaternion:
            headings |= {f"rotation_{key}": f"{word} deg" for key, word in words.items()}
        headings |= {"coverage95": "in ellipse", "lost": "lost", "step_us": "step us"}
        rows = [
            [name, *(_cell(key, scores[key]) for key in headings)]
            for name, scores in self.scores.items()
        ]
        return [["filter", *headings.values()], *rows]

    def table(self) -> str:
        return as_columns(self.cells())


def as_columns(rows: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in rows)
    return "\n".join(map("  ".join, lines))
