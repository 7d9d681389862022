"""Why a model is weak. `model/description.py` has each cause's remedy."""

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.inference.revisits import UNRELATED, mean_square_difference, nearest_apart
from kbr_filter.training.pairs.corpus import Corpus
from kbr_filter.training.pairs.folds import at_most
from kbr_filter.training.tuning.trials import Tuning
from kbr_filter.training.tuning.validation import Outcome

PROBES, MOST_CHANNELS = 2000, 256
# Thin coverage explains errors of up to this many times the way to the nearest training sample.
EXPLAINED_GAPS = 3.0
# The sensors are mostly silent if they report on less than this share of the steps.
RARELY = 0.05


def _differences(corpus: Corpus) -> tuple[float, float]:
    """From the next reading, and from another pass at the same place, over that from anywhere."""
    samples = at_most(corpus.samples, PROBES)

    def readings(rows: Array) -> Array:
        steps = corpus.steps[rows]
        own = steps.observations.comparable(corpus.sensors, MOST_CHANNELS)[0]
        values = np.hstack([steps.features, own])
        return np.where(np.isfinite(values), values, np.nan)

    count, values = len(samples), readings(samples.row)
    anywhere = mean_square_difference(values, np.random.default_rng(0).permutation(count)) + 1e-300
    both = np.vstack([values, readings(np.minimum(samples.row + 1, len(corpus.steps) - 1))])
    following = mean_square_difference(both, np.roll(np.arange(2 * count), count))
    points = corpus.space.embed(samples.states, corpus.scales)
    revisited = mean_square_difference(values, nearest_apart(points, samples.row))
    return following / anywhere, revisited / anywhere


def cause_of_errors(tuning: Tuning, outcome: Outcome, gap: float) -> str:
    """Judged from the KBR filter's held-out `outcome`; `gap` is the way to the nearest sample."""
    if np.isfinite(outcome.novelty).any(axis=1).mean() < RARELY:
        return "rare"
    following, revisited = _differences(tuning.corpus)
    if following > UNRELATED and not revisited < UNRELATED:
        return "noise"
    if np.nanmedian(outcome.distances(tuning.corpus.space)) < EXPLAINED_GAPS * gap:
        return "coverage"
    return "inconsistent" if revisited > UNRELATED else "ambiguous"
