"""The accuracy benchmark's rows for the status. See docs/accuracy.md."""

from collections.abc import Sequence

import numpy as np

import kbr_filter
from kbr_filter import Model, Run
from kbr_filter.evaluation.metrics import Errors, errors_of

SETTLING_STEPS = 10
FAR_OFF = 3


def status_shares(
    model: Model, test: Sequence[Run], wrong_beyond: float, kind: str = "kbr"
) -> dict[str, float]:
    """Shares of a filter's steps that have truth, from nothing."""
    evaluation = kbr_filter.evaluate(model, test, filters=kind, jobs=1)
    parts = [errors_of(evaluation.space, each) for each in evaluation.tracks[kind]]
    errors = Errors(*map(np.concatenate, zip(*parts, strict=True)))
    known = np.isfinite(errors.position)
    error, inside, lost = errors.position[known], errors.covered[known] == 1, errors.lost[known]
    wrong = error > wrong_beyond
    return {
        "wrong": wrong.mean(),
        "unannounced": np.mean(wrong & ~inside & ~lost),
        "false alarms": np.mean(lost & ~wrong),
        "in ellipse": inside.mean(),
        "far off, not lost": np.mean(~lost & (error > FAR_OFF * wrong_beyond)),
    }


def lost_elsewhere(model: Model, foreign: Run) -> float:
    """The share of lost steps on another place's log. A scan is resampled to the model's beams."""
    width, running = model.layout.observation_width, model.filter()
    count = foreign.observations.shape[1]
    channels = np.arange(width) * count // max(width, 1)
    channels = channels if width else slice(None)
    has_motion = model.layout.motion != "none"
    estimates = [
        running.step(step.t, step.observation[channels], step.motion if has_motion else None)
        for step in foreign
    ]
    return float(np.mean([each.status == "lost" for each in estimates[SETTLING_STEPS:]]))
