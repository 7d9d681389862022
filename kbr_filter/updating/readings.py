"""Vector sensors average later readings in, and gain samples where they have fewest."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.data.runs import Run
from kbr_filter.filters.beliefs.transitions import Transfer
from kbr_filter.model.model import Model
from kbr_filter.sensors.revision import Change
from kbr_filter.training.fitting.field import (
    FieldDesign,
    FittedField,
    build_field,
    cell_keys,
    places_in_cells,
    smoothed_features,
)
from kbr_filter.training.fitting.residuals import channel_groups, residuals_of
from kbr_filter.training.fitting.transfer import Transfers
from kbr_filter.training.pairs.corpus import Corpus, Samples, build_corpus
from kbr_filter.training.tuning.assembly import FEWEST_PER_CELL
from kbr_filter.updating.routes import route_of, sampling_of, seen_and_unseen, shown, with_route


def corpus_of(model: Model, runs: list[Run]) -> Corpus:
    return build_corpus(runs, model.layout, model.vectors, True, model.period)


def old_samples(model: Model) -> Samples:
    """The belief's own. Each moves on as its velocity says."""
    route, kept = route_of(model), model.vectors.samples
    states, velocities, successors = route.states, route.velocities, route.states.copy()
    for state, velocity in zip(successors, velocities.copy(), strict=True):
        route.motion.advance(state, velocity, model.period, None)
    features = (
        kept.features if kept else np.full((len(states), model.vectors.encoder.width), np.nan)
    )
    travels = getattr(getattr(sampling_of(route), "transition", None), "travels", None)
    zeros = np.zeros(len(states))
    travels = zeros if travels is None else travels
    return Samples(zeros, zeros, states, velocities, features, successors, velocities, travels)


def field_of(model: Model, corpus: Corpus, old: Samples) -> FittedField:
    """The model's own; or, if it kept only samples, the field of those."""
    if own := model.vectors.likelihood:
        field = own.field
        return FieldDesign(
            field.groups, own.scales, own.voxel, field.constants, own.noise, {}
        ), field
    groups, chosen = channel_groups(corpus.samples.features), model.summary["constants"]["kbr"]
    design = FieldDesign.of(corpus.space, model.fitted_baseline.observation.scales, groups, chosen)
    return design, build_field(corpus, old, design)


def _worth_keeping(keys: Array, taught: int) -> Array:
    """Rows: the `taught` ones, and as many later ones, from the cells that have fewest."""
    places = places_in_cells(keys)[taught:]
    later = np.argsort(places, kind="stable")[: min(taught, np.sum(places < FEWEST_PER_CELL))]
    return np.r_[:taught, taught + np.sort(later)]


def _on_samples(model: Model, samples: Samples, design: FieldDesign, spacing: float) -> Any:
    """The belief on these."""
    route = route_of(model)
    if (sampling := sampling_of(route)) and isinstance(before := sampling.transition, Transfer):
        chosen = model.summary["constants"]["kbr"]
        lead, width = chosen["inertia"] * before.period, chosen["drift"] * spacing
        matrix = Transfers(route.space, samples, design.scales, lead).matrix(width)
        travels = None if before.travels is None else samples.travels + 1e-9
        sampling = replace(sampling, transition=Transfer(before.period, *matrix, travels))
    return with_route(route, samples.states, samples.velocities, sampling)


def with_readings(model: Model, runs: list[Run]) -> tuple[Model, Change] | None:
    """None if the runs hold no reading."""
    corpus, old, kernel, belief = (
        corpus_of(model, runs),
        old_samples(model),
        model.vectors,
        model.kbr,
    )
    if not np.isfinite((new := corpus.samples).features).any():
        return None
    (design, before), space, every = field_of(model, corpus, old), corpus.space, old.join(new)
    points, rows = space.embed(every.states, design.scales), np.arange(len(old))
    # Beside a camera alone, the belief's samples are its frames.
    if model.maps or len(model.kernels) == 1:
        keys = cell_keys(points, design.cell)
        rows = _worth_keeping(keys, model.summary["updates"]["samples"])
        new = new[np.isin(keys[len(old) :], keys[rows])]
        gaps = cKDTree(points[: len(old)]).query(points[len(old) :])[0]
        spacing = float(np.clip(np.median(gaps), design.cell / 16, design.cell))
        belief = _on_samples(model, every[rows], design, spacing)
    field, kept, is_new = build_field(corpus, new, design, before), every[rows], rows >= len(old)
    if kernel.likelihood:
        kernel = replace(kernel, likelihood=replace(kernel.likelihood, field=field))
    if kernel.samples:
        now, then = (smoothed_features(corpus, kept, design, each) for each in (field, before))
        moved = kept.features + residuals_of(now, then, corpus.wraps)
        features = np.where(is_new[:, None], now, moved).astype(np.float32)
        kernel = replace(kernel, samples=replace(kernel.samples, features=features))
    note = f"{len(new)} steps were averaged in, and {is_new.sum()} became samples"
    came, went = kept.states[is_new], np.delete(old.states, rows[~is_new], axis=0)
    places = seen_and_unseen(space, old.states, corpus.samples.states, design.cell * design.scales)
    change = Change(note, *(shown(space, each) for each in (came, went, *places)))
    return replace(model, kernels=(kernel, *model.kernels[1:]), kbr=belief), change
