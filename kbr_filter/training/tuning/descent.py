"""Coordinate descent over ordered choices of constants."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

Constants = dict[str, float]
# Whether the first constants have less than a share of the loss of the second.
Beats = Callable[[Constants, Constants, float], bool]
# A change must gain this share of the loss; less is noise in the validation.
LEAST_GAIN = 0.004


def with_fixed(start: Constants, fixed: Mapping[str, float]) -> Constants:
    return start | {name: value for name, value in fixed.items() if name in start}


def by_loss(loss: Callable[[Constants], float]) -> Beats:
    known = cache(lambda items: loss(dict(items)))
    return lambda trial, held, share: share * known((*held.items(),)) > known((*trial.items(),))


def descend(
    beats: Beats,
    start: Constants,
    choices: Mapping[str, Sequence[float]],
    fixed: Mapping[str, float],
    budget: int,
    least_gain: float = LEAST_GAIN,
    foresee: Callable[[Constants], None] | None = None,
) -> Constants:
    """Walk each constant along its choices while the loss falls, in at most `budget` trials.

    `foresee` is told of a step down, which will be tried if the step up loses.
    """
    best = with_fixed(start, fixed)
    free = [name for name in choices if name not in fixed]
    tried = [best]

    def improves(trial: Constants) -> bool:
        # What has lost once stays out, since a race's verdicts could otherwise go round in a ring.
        if trial in tried or len(tried) >= budget:
            return False
        tried.append(trial)
        return beats(trial, best, 1 - least_gain)

    before = None
    while best != before:
        before = best
        for name in free:
            options = choices[name]
            origin = min(range(len(options)), key=lambda at: abs(options[at] - best[name]))
            up, down = options[origin + 1 :], options[:origin][::-1]
            if foresee and up and down and len(tried) + 1 < budget:
                foresee(best | {name: down[0]})
            for onwards in (up, down):
                held = best
                for value in onwards:
                    if not improves(best | {name: value}):
                        break
                    best = best | {name: value}
                if best is not held:
                    break
    return best
