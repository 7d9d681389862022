"""Picks a plant's transition and its noise, by how well they filter held-out readings."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.base.errors import KbrError
from kbr_filter.filters.plant.fusion import Dynamics, Errors, Fusion, Track
from kbr_filter.filters.plant.reader import Reading
from kbr_filter.training.plant.blend import TUNING_PAIRS, Blend, curved_fits
from kbr_filter.training.plant.recall import replays_of
from kbr_filter.training.plant.ridge import Design, Fit, Pairs, stacked, validated
from kbr_filter.training.plant.series import FOLDS, Series

# A step's errors last too, so its noise is tried at these multiples.
AGILITIES = np.array([1.0, 5.0, 25.0, 125.0, 1000.0])
# The earlier steps that are tried, unless a track would then hold more than so many values.
LAGS, MOST_VALUES = 2, 32
# The share of an error that the members' discord may explain.
DISCORD_SHARES = np.array([0.0, 0.3, 0.6, 0.8, 0.9, 0.97, 0.99])
# A transition with more to it must have less than this share of the loss.
RICHER = 0.97


class HeldOut(NamedTuple):
    """Replays side by side, as (steps, replays, ...): what was read, and the true `points`.

    The first half start from nothing.
    """

    readings: Reading
    novelty: Array
    points: Array
    folds: Array


class Transition(NamedTuple):
    """The `dynamics` hold the `fit`'s weights by fold."""

    fit: Fit
    dynamics: Dynamics
    agility: float
    loss: float

    def of_folds(self, folds: Array | int) -> Dynamics:
        step = self.dynamics.step
        return replace(self.dynamics, step=replace(step, weights=step.weights[folds]))


def held_out_readings(series: Series, blend: Blend) -> HeldOut:
    replays = replays_of(series, blend.length)
    reader, memory = blend.reader(replays.folds), blend.memory
    rows, reading = [], None
    for each in replays.recalls(memory):
        rows.append((*(reading := reader.read(each, reading)), memory.novelty(each)))
    *readings, novelty = (replays.in_pieces(list(each)) for each in zip(*rows, strict=True))
    return HeldOut(Reading(*readings), novelty, replays.points, replays.folds)


def tracks(fusion: Fusion, readings: Reading) -> Iterator[Track]:
    """Of readings whose first axis is time."""
    track = None
    for each in zip(*readings, strict=True):
        yield (track := fusion.after(track, Reading(*each)))


def step_pairs(memories: Array, points: Array, folds: Array, lags: int, most: int) -> Pairs:
    """Of each step with what it depends on: the state and the steps before it, and the memory."""
    steps, count = np.diff(points, axis=0), max(len(points) - 1 - lags, 0)
    earlier = [steps[lags - back :][:count] for back in range(1, lags + 1)]
    known = np.concatenate([points[lags:-1], *earlier, memories[lags + 1 :]], axis=-1)
    return Pairs.of(known, steps[lags:], folds, most)


def fit_errors(held_out: HeldOut, shares: Array) -> Errors:
    """Their size by the likelihood, and their persistence by the autocorrelation."""
    warm = slice(len(held_out.folds) // 2, None)
    _, states, unknown, discord = (each[:, warm] for each in held_out.readings)
    errors = states - held_out.points[:, warm]
    known = np.isfinite(errors[..., 0])
    squares, usual = errors[known] ** 2 + 1e-12, discord[known].mean(axis=0) + 1e-30

    def fitted(share: float) -> Array:
        shape, size = 1 - share + share * discord[known] / usual, squares.mean(axis=0)
        for _ in range(10):
            variances = size * shape + unknown[known]
            weights = size * shape / variances
            size = size * (weights * squares / variances).sum(axis=0) / weights.sum(axis=0)
        misfit = np.mean(np.log(variances) + squares / variances, axis=0)
        return np.array([misfit, (1 - share) * size, share * size / usual])

    fits = np.array([*map(fitted, shares)])
    _, floor, by_discord = fits[fits[:, 0].argmin(axis=0), :, np.arange(len(usual))].T
    standard = np.nan_to_num(errors) / np.sqrt(floor + by_discord * discord + unknown)
    power = np.abs(np.fft.rfft(standard, 2 * len(errors), axis=0)) ** 2
    products = np.fft.irfft(power.sum(axis=1), axis=0)[: len(errors)]
    likeness = products[1:] / (products[0] + 1e-30)
    kept = np.exp(-1 / np.maximum(np.argmax(likeness < likeness[0] / np.e, axis=0), 1))
    return Errors(floor, by_discord, np.clip(1 - likeness[0] / kept, 0.01, 0.99), kept)


def _scored(held_out: HeldOut, pairs: Pairs, fit: Fit, lags: int, errors: Errors) -> Transition:
    """All the agilities run at once, along an axis after the replays'."""
    misses, step = pairs.targets - fit.held_out, stacked([fit], pairs.points.shape[1])
    noise, steps = (
        each.T @ each / len(each) + 1e-12 * np.eye(each.shape[1])
        for each in (misses, pairs.targets)
    )
    dynamics = Dynamics(step, lags, noise, steps, errors)
    every = Transition(fit, dynamics, 1.0, 0.0).of_folds(held_out.folds[:, None])
    every = replace(every, noise=noise * AGILITIES[:, None, None])
    readings = Reading(
        *(np.repeat(each[:, :, None], len(AGILITIES), 2) for each in held_out.readings)
    )
    with np.errstate(all="ignore"):
        means = np.array(
            [each.mean[..., : every.width] for each in tracks(Fusion(every), readings)]
        )
        distances = np.linalg.norm(means - held_out.points[:, :, None], axis=-1)
    losses = np.nan_to_num(distances[np.isfinite(held_out.points[..., 0])].mean(axis=0), nan=np.inf)
    agility = float(AGILITIES[losses.argmin()])
    return Transition(fit, replace(dynamics, noise=agility * noise), agility, float(losses.min()))


def tune_transition(
    series: Series, held_out: HeldOut, fixed: float | None, effort: float, tick: Callable[[], None]
) -> Transition:
    """`fixed` is the number of lags, if the user gave one."""
    inputs, memories, e = series.inputs, held_out.readings.memory, held_out.points.shape[-1]
    is_command = (
        np.arange(memories.shape[-1]) % (inputs.readings + inputs.commands) >= inputs.readings
    )

    def tried(lags: int, has_readings: bool, is_curved: bool, is_even: bool) -> Transition | None:
        tick()
        pairs = step_pairs(memories, held_out.points, held_out.folds, lags, TUNING_PAIRS)
        if len(np.unique(pairs.folds)) < 2:
            return None
        columns = np.flatnonzero(np.r_[np.ones(e * (lags + 1), bool), is_command | has_readings])
        linear = Design.linear(pairs, columns)
        curved = curved_fits(pairs, linear, np.eye(len(columns)), 1)
        fit = (
            min(curved, key=lambda each: each.loss)
            if is_curved
            else validated(pairs, linear, FOLDS)
        )
        errors = fit_errors(held_out, DISCORD_SHARES[: 1 if is_even else None])
        return _scored(held_out, pairs, fit, lags, errors)

    choice: dict[str, Any] = {
        "lags": int(fixed or 0),
        "has_readings": False,
        "is_curved": False,
        "is_even": False,
    }
    best = tried(**choice)
    if best is None:
        raise KbrError("too few rows with a state follow each other, so motion cannot be learned")
    changes: list[dict[str, Any]] = [{"is_even": True}] * bool(
        best.dynamics.errors.by_discord.any()
    )
    changes += [{"lags": LAGS}] * (fixed is None and e * (LAGS + 2) <= MOST_VALUES)
    changes += [{"is_curved": True}] + [{"has_readings": True}] * bool(inputs.readings)
    for change in changes if effort else ():
        trial = tried(**choice | change)
        if trial and trial.loss < RICHER * best.loss:
            best, choice = trial, choice | change
    return best
