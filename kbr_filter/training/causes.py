"""Why a model is weak. `model/description.py` has each cause's remedy."""

import numpy as np
from scipy.spatial import cKDTree

from kbr_filter.arrays import Array
from kbr_filter.training.corpus import Corpus
from kbr_filter.training.folds import at_most
from kbr_filter.training.tuning import Tuning
from kbr_filter.training.validation import Outcome

PROBES, MOST_CHANNELS = 2000, 256
# Readings that differ by this share of the usual difference have nothing in common.
UNRELATED = 0.8
# Thin coverage explains errors of up to this many times the way to the nearest training sample.
EXPLAINED_GAPS = 3.0
# The sensors are mostly silent if they report on less than this share of the steps.
RARELY = 0.05
# Another pass is at least this many steps away in the log.
OTHER_PASS = 30


def _difference(values: Array, others: Array) -> float:
    """The mean square difference of each row from its row among `others`; NaN if none shows."""
    squares = (values - values[others]) ** 2
    return float(np.nanmean(squares)) if np.isfinite(squares).any() else np.nan


def _differences(corpus: Corpus) -> tuple[float, float]:
    """From the next reading, and from another pass at the same place, over that from anywhere."""
    samples = at_most(corpus.samples, PROBES)

    def readings(rows: Array) -> Array:
        steps = corpus.steps[rows]
        own = steps.observations[:, :: steps.observations.shape[1] // MOST_CHANNELS + 1]
        values = np.hstack([steps.features, own])
        return np.where(np.isfinite(values), values, np.nan)

    count, values = len(samples), readings(samples.row)
    anywhere = _difference(values, np.random.default_rng(0).permutation(count)) + 1e-300
    both = np.vstack([values, readings(np.minimum(samples.row + 1, len(corpus.steps) - 1))])
    following = _difference(both, np.roll(np.arange(2 * count), count))
    points = corpus.space.embed(samples.states, corpus.scales)
    near = cKDTree(points).query(points, min(2 * OTHER_PASS + 2, count))[1]
    is_other = np.abs(samples.row[near] - samples.row[:, None]) > OTHER_PASS
    return following / anywhere, _difference(
        values, near[np.arange(count), is_other.argmax(1)]
    ) / anywhere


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
