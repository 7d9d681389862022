"""Whether logs are a plant's, or are filtered better by the beliefs that find a place."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from kbr_filter.base.errors import KbrError, KbrWarning
from kbr_filter.data.layout import COMMAND_KIND, Layout
from kbr_filter.data.runs import Run
from kbr_filter.model.config import Config
from kbr_filter.model.model import Model
from kbr_filter.training.plant.trainer import Plant
from kbr_filter.training.tuning.local import PROMISING

# A plant cannot search, so where the state may be a place it must have this share of the error.
IN_A_PLACE = 0.85
# Blocks of one pass are unfair to the other beliefs, unless a plant errs by less than this share
# of a blind guess.
AFTER_ONE_PASS = 0.3


def must_be_plant(layout: Layout, config: Config) -> bool:
    return bool(layout.of_kind(COMMAND_KIND) or config.belief == "plant" or config.plant)


def may_be_plant(layout: Layout, config: Config) -> bool:
    """Constants of another belief ask for that one."""
    is_fixed = config.local or config.paper or config.baselines or config.dynamics
    is_open = config.belief == "auto" and not is_fixed
    is_plain = layout.motion == "none" and not any(each.kind for each in layout.sensors)
    is_worthwhile = (config.effort > 0 and layout.space.has_position) or not layout.may_be_located
    return is_open and is_plain and is_worthwhile and config.uses_own_kernels


def _beats(plant: Model, other: Model, share: float) -> bool:
    """In a place the RMSE hangs on the few steps of a search, so the median must agree."""
    own, others = (each.summary["blocks"][: 1 + other.is_located] for each in (plant, other))
    if other.summary["one_pass"] and own[0] > AFTER_ONE_PASS * plant.summary["spread"]:
        return False
    return all(mine < share * theirs for mine, theirs in zip(own, others, strict=True))


def plant_or_other(
    runs: list[Run],
    layout: Layout,
    config: Config,
    tick: Callable[[], None],
    learn: Callable[[Config], Model],
) -> Model:
    """The likelier kind is tuned first, and the other only if a glance at it is promising."""
    is_located = layout.may_be_located
    other, plant = learn(config if is_located else replace(config, effort=0)), None
    with warnings.catch_warnings():
        # They have been given.
        warnings.simplefilter("ignore", KbrWarning)
        # Logs that are too broken up for a memory still suit the other.
        with suppress(KbrError):
            logs = Plant(runs, layout, config)
            if not is_located or IN_A_PLACE * logs.rough_error() < other.summary["blocks"][0]:
                plant = logs.learn(tick)
        if not is_located and config.effort and not (plant and _beats(plant, other, 1 / PROMISING)):
            other = learn(config)
    return plant if plant and _beats(plant, other, IN_A_PLACE if is_located else 1.0) else other
