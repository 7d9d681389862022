"""Starting from nothing, being carried away, and outliers, on a log with truth and odometry."""

import numpy as np

from kbr_filter import Model, Run
from kbr_filter.base.arrays import Array

TRIALS = 12
START_SECONDS, JUMP_SECONDS, CHECKED_SECONDS = 5.0, 10.0, 5.0
OUTLIER_SHARE = 0.05


def position_errors(model: Model, run: Run, initial: Array | None = None) -> Array:
    running = model.filter(initial=initial)
    means = np.array([running.step(step.t, step.observation, step.motion).mean for step in run])
    return np.linalg.norm((means - run.states)[:, :2], axis=1)


def recovery_errors(model: Model, run: Run) -> tuple[float, float]:
    """The worst errors once the time allowed has passed: after starts, and after jumps."""
    start, jump, checked = (
        round(each / model.period) for each in (START_SECONDS, JUMP_SECONDS, CHECKED_SECONDS)
    )
    places = np.flatnonzero(run.has_truth[: -(jump + checked)])
    places = places[np.linspace(0, len(places) - 1, TRIALS).astype(int)]
    after_starts, after_jumps = [], []
    for place in places:
        after_starts.append(position_errors(model, run[place : place + start + checked])[start:])
        distances = np.linalg.norm(run.states[places, :2] - run.states[place, :2], axis=1)
        far = places[distances.argmax()]
        spliced = run[np.r_[place : place + jump, far : far + jump + checked]]
        spliced.t = np.arange(len(spliced)) * model.period
        after_jumps.append(position_errors(model, spliced, run.states[place])[2 * jump :])
    return float(np.nanmax(after_starts)), float(np.nanmax(after_jumps))


def outlier_growth(model: Model, run: Run) -> float:
    """The RMSE's growth when some observations are replaced by others from anywhere in the log."""
    generator, spoiled = np.random.default_rng(0), run[np.arange(len(run))]
    rows = generator.choice(len(run), round(OUTLIER_SHARE * len(run)), replace=False)
    spoiled.observations[rows] = run.observations[generator.integers(len(run), size=len(rows))]
    clean, dirty = (
        np.nanmean(position_errors(model, each, run.states[0]) ** 2) for each in (run, spoiled)
    )
    return float(np.sqrt(dirty / clean) - 1)
