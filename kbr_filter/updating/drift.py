"""A vector sensor's drift: by how much a channel reads higher than it did, at every place."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.base.arrays import Array
from kbr_filter.data.runs import Run
from kbr_filter.messages.specs import listing
from kbr_filter.model.model import Model
from kbr_filter.sensors.source import channel_names
from kbr_filter.training.fitting.field import smoothed_features
from kbr_filter.training.fitting.residuals import residuals_of
from kbr_filter.updating.readings import corpus_of, field_of, old_samples

# A drift must show in so many parts of the drives, by so many standard errors. It is measured
# within so many cells of the samples.
PARTS, CLEAR, KNOWN_CELLS = 10, 4.0, 2.0
# It must also exceed so many of the standard deviations between training's drives.
NATURAL = 2.0
NAMED_CHANNELS = 8


def _level(residuals: Array, trained_variance: float) -> float:
    if len(known := residuals[np.isfinite(residuals)]) < 2 * PARTS:
        return 0.0
    levels = np.array([np.median(part) for part in np.array_split(known, PARTS)])
    # What training's residuals had beyond these is how one drive differs from the next by nature.
    between = max(trained_variance - known.var(), 0.0) ** 0.5
    least = max(CLEAR * levels.std(ddof=1) / PARTS**0.5, NATURAL * between)
    return float(levels.mean() * (abs(levels.mean()) > least))


def drift_in(model: Model, runs: list[Run]) -> Array:
    """In each channel's own unit; 0 where none is clear."""
    corpus, old, encoder = corpus_of(model, runs), old_samples(model), model.vectors.encoder
    (design, field), drift = field_of(model, corpus, old), np.zeros(len(encoder.offsets))
    points = [corpus.space.embed(each.states, design.scales) for each in (old, corpus.samples)]
    samples = corpus.samples[cKDTree(points[0]).query(points[1])[0] < KNOWN_CELLS * design.cell]
    expected = smoothed_features(corpus, samples, design, field)
    residuals = residuals_of(samples.features, expected, corpus.wraps)
    variances = model.fitted_baseline.noise.diagonal()
    for channel, column, variance in zip(encoder.direct, residuals.T, variances, strict=False):
        drift[channel] = _level(column, variance) / encoder.gains[channel]
    return drift


def without_drift(model: Model, drift: Array) -> Model:
    encoder = replace(model.vectors.encoder, offsets=model.vectors.encoder.offsets + drift)
    return replace(model, kernels=(replace(model.vectors, encoder=encoder), *model.kernels[1:]))


def drift_in_words(model: Model, drift: Array) -> str:
    names = [name for own in channel_names(model.layout) for name in own]
    found = [f"{names[at]} {drift[at]:+.2g}" for at in np.flatnonzero(drift)]
    return f"{listing(found, NAMED_CHANNELS)}, which is taken off"
