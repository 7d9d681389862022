"""A belief's samples: how an update replaces them, and which of them the later drives passed."""

from dataclasses import replace
from typing import Any

from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.beliefs.route import Route
from kbr_filter.filters.beliefs.samples import SampleModel, Sampling
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.model.model import Model


def route_of(model: Model) -> Route:
    if not isinstance(model.kbr, Route):
        raise KbrError(
            f"this model of --method {model.method} holds Gram factors, which cannot be updated; "
            "train on the new logs with this model as --teacher, or again with the default method"
        )
    return model.kbr


def _sampling_field(route: Route) -> str:
    return "sampling" if isinstance(route, SampleModel) else "guide"


def sampling_of(route: Route) -> Sampling | None:
    """How weights move among its samples, if any do."""
    sampling: Sampling | None = getattr(route, _sampling_field(route))
    return sampling


def with_route(route: Route, states: Array, velocities: Array, sampling: Sampling | None) -> Any:
    more: dict[str, Any] = {_sampling_field(route): sampling}
    return replace(route, states=states, velocities=velocities, **more)


def shown_axes(space: StateSpace) -> list[int]:
    return list(space.position[:2] or range(min(space.dim, 2)))


def shown(space: StateSpace, states: Array) -> Array:
    return states[:, shown_axes(space)]


def seen_and_unseen(space: StateSpace, old: Array, new: Array, reach: Array) -> tuple[Array, Array]:
    """The `old` states that are within `reach` (d,) of a `new` one, and the others."""
    is_seen = cKDTree(space.embed(new, reach)).query(space.embed(old, reach))[0] < 1
    return old[is_seen], old[~is_seen]
