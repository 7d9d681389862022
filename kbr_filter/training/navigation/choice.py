"""Whether logs are best filtered by navigating, or by the beliefs that find a trained place."""

from collections.abc import Callable
from dataclasses import replace

from kbr_filter.data.layout import Layout
from kbr_filter.data.runs import Run
from kbr_filter.model.config import Config
from kbr_filter.model.model import Model
from kbr_filter.training.navigation.trainer import learn_navigation
from kbr_filter.training.tuning.local import PROMISING

Learn = Callable[[list[Run], Layout, Config], Model]


def may_navigate(layout: Layout, config: Config) -> bool:
    """Constants of another belief ask for that one."""
    is_open = config.belief == "auto" and not (config.local or config.baselines or config.dynamics)
    is_attitude = layout.space.dim == len(layout.space.quaternion) and layout.motion_form.has_turn
    return (layout.navigates or is_attitude) and is_open and config.uses_own_kernels


def _without_an_imu(runs: list[Run], layout: Layout, config: Config, learn: Learn) -> Model:
    """A gyro alone would tie the other beliefs to a heading that their sensors cannot see."""
    if layout.motion_form.has_speed or not layout.motion_form.is_inertial:
        return learn(runs, layout, config)
    plain = [Run(each.states, each.observations, t=each.t, name=each.name) for each in runs]
    model = learn(plain, replace(layout, motion="none"), config)
    summary = model.summary | {
        "motion": "learned, since held-out steps were no better with the IMU"
    }
    return replace(model, layout=layout, summary=summary)


def _is_worse(model: Model, other: Model, share: float) -> bool:
    """The RMSE hangs on the few steps of a search, so the median must agree."""
    pairs = zip(model.summary["blocks"], other.summary["blocks"], strict=True)
    return all(share * own > theirs for own, theirs in pairs)


def navigation_or_other(
    runs: list[Run], layout: Layout, config: Config, tick: Callable[[], None], learn: Learn
) -> Model:
    """A sensor that does not measure the state may do better as a sign of trained places."""
    model = learn_navigation(runs, layout, config, tick)
    if model and all(each.roles for each in layout.sensors):
        return model
    other = _without_an_imu(runs, layout, replace(config, effort=0) if model else config, learn)
    if model and config.effort and _is_worse(model, other, PROMISING):
        other = _without_an_imu(runs, layout, config, learn)
    return model if model and not _is_worse(model, other, 1.0) else other
