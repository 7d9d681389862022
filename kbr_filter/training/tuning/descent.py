"""Coordinate descent over ordered choices of constants."""

from collections.abc import Callable, Mapping, Sequence

Constants = dict[str, float]
# A change must gain this share of the loss; less is noise in the validation.
LEAST_GAIN = 0.004


def with_fixed(start: Constants, fixed: Mapping[str, float]) -> Constants:
    return start | {name: value for name, value in fixed.items() if name in start}


def descend(
    loss: Callable[[Constants], float],
    start: Constants,
    choices: Mapping[str, Sequence[float]],
    fixed: Mapping[str, float],
    budget: int,
    least_gain: float = LEAST_GAIN,
) -> Constants:
    """Walk each constant along its choices while the loss falls, in at most `budget` trials."""
    best = with_fixed(start, fixed)
    free = [name for name in choices if name not in fixed]
    losses: dict[tuple[float, ...], float] = {}

    def improves(trial: Constants) -> bool:
        for constants in (best, trial):
            if (key := tuple(constants.values())) not in losses and len(losses) < budget:
                losses[key] = loss(constants)
        tried, held = losses.get(tuple(trial.values())), losses.get(tuple(best.values()))
        return tried is not None and held is not None and tried < (1 - least_gain) * held

    before = None
    while best != before:
        before = best
        for name in free:
            options = choices[name]
            origin = min(range(len(options)), key=lambda at: abs(options[at] - best[name]))
            for onwards in (options[origin + 1 :], options[:origin][::-1]):
                held = best
                for value in onwards:
                    if not improves(best | {name: value}):
                        break
                    best = best | {name: value}
                if best is not held:
                    break
    return best
