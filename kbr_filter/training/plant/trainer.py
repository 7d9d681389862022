"""From runs to a plant's model. `Plant.learn` lists the stages."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kbr_filter.base.arrays import Array
from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Run
from kbr_filter.filters.plant.model import PlantModel
from kbr_filter.model.config import Config
from kbr_filter.model.model import Model
from kbr_filter.training.pairs.encoding import fit_vectors
from kbr_filter.training.pairs.screening import channel_summary, screen
from kbr_filter.training.plant.blend import Blend, rough_misses, tune_blend
from kbr_filter.training.plant.recall import replays_of
from kbr_filter.training.plant.ridge import Pairs, stacked
from kbr_filter.training.plant.series import Series, series_of
from kbr_filter.training.plant.transition import (
    Transition,
    held_out_readings,
    step_pairs,
    tune_transition,
)
from kbr_filter.training.plant.validation import Validation, validate

# Rows and pieces that are filtered in validation; pairs of the final fits; transitions kept.
FILTERED_ROWS, FILTERED_PIECES, FINAL_PAIRS, TRANSITIONS = 15_000, 20, 16_000, 2000
# A wide sensor keeps so many times the usual components, as the state then picks among them.
COMPONENTS_BEFORE_MIXING = 4


def _transitions(series: Series) -> Array:
    parts = (each.stretch.points[each.start : each.end] for each in series.pieces)
    pairs = np.vstack([np.stack([each[:-1], each[1:]], axis=1) for each in parts])
    pairs = pairs[np.isfinite(pairs).all(axis=(1, 2))]
    pairs = pairs[:: len(pairs) // TRANSITIONS + 1]
    return np.array([[*map(series.chart.state, each)] for each in pairs])


def _final(series: Series, blend: Blend, transition: Transition, found: Validation) -> PlantModel:
    """The chosen functions, fitted to all the pieces."""
    replays, dynamics = replays_of(series, blend.length), transition.dynamics
    rows = replays.memories(blend.memory), replays.points, replays.folds
    pairs, steps = Pairs.of(*rows, FINAL_PAIRS), step_pairs(*rows, dynamics.lags, FINAL_PAIRS)
    reader = blend._replace(fits=[each.final(pairs) for each in blend.fits]).reader(0)
    step = stacked([transition.fit.final(steps)], steps.points.shape[1])
    dynamics = transition._replace(dynamics=replace(dynamics, step=step)).of_folds(0)
    parts = series.chart, series.period, series.inputs, reader, dynamics
    return PlantModel(*parts, found.rule, _transitions(series))


class Plant:
    """The logs, as a plant's."""

    def __init__(self, runs: list[Run], layout: Layout, config: Config) -> None:
        self._runs, self._layout, self._config = len(runs), layout, config
        self._screening = screen(runs, layout, (), is_plant=True)
        components = COMPONENTS_BEFORE_MIXING * config.components
        self._vectors = fit_vectors(runs, layout, components, (), self._screening)
        self._series = series_of(runs, layout, self._vectors)

    def rough_error(self) -> float:
        """About the position RMSE that `learn` would find, in a small part of its time."""
        chart, misses = self._series.chart, rough_misses(self._series)
        space = chart.space
        own = misses[:, [*map(space.plain.index, space.position)]] * chart.scales[space.position]
        return float(np.sqrt(np.mean(np.sum(own**2, axis=1))))

    def learn(self, tick: Callable[[], None]) -> Model:
        series, config = self._series, self._config
        blend = tune_blend(series, config.plant.get("memory"), config.effort, tick)
        held_out = held_out_readings(series.fewer(FILTERED_ROWS, FILTERED_PIECES), blend)
        transition = tune_transition(
            series, held_out, config.plant.get("lags"), config.effort, tick
        )
        found = validate(series, held_out, transition, self._vectors, config)
        shared = {
            "memory": blend.length,
            "blend": len(blend.fits),
            "lags": transition.dynamics.lags,
            "transition": "kernel" if len(transition.fit.design.centres) else "linear",
            "agility": transition.agility,
        }
        rule = {"rule": found.rule.formula, "delta": found.rule.delta} if found.rule else {}
        constants = {"kbr": {"belief": "plant", **rule, **shared}, "baselines": shared}
        method = "paper" if config.method == "paper" else "local"
        channels = channel_summary(self._layout, self._screening, ())
        facts = {"method": method, "constants": constants, "runs": self._runs, "channels": channels}
        return Model(
            layout=self._layout,
            period=series.period,
            method=method,
            summary=found.summary | facts,
            kernels=(self._vectors,),
            kbr=_final(series, blend, transition, found),
            baseline=None,
            calibrations=found.calibrations,
            initial_spread=found.initial_spread,
        )
