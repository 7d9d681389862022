"""Section 5.3: the KBR filter on systems (a) and (b), against filters that know the dynamics."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from experiments.known_dynamics import FILTERS, track
from experiments.results import Table, mean_squared_error, new_figure, parse_arguments, publish
from kbr_filter import KernelFilter
from kbr_filter.data.runs import Run
from kbr_filter.simulation.systems import SYSTEM_A, SYSTEM_B, RotatingSystem

RANK = 64
KBR, PREIMAGE, WEIGHTED = "KBR", "KBR, pre-image", "weighted rule"


class Plan(NamedTuple):
    lengths: tuple[int, ...]
    runs: int
    validation_steps: int
    test_steps: int


FULL = Plan(lengths=(100, 200, 500, 1000, 5000), runs=30, validation_steps=200, test_steps=200)
QUICK = Plan(lengths=(100, 400), runs=2, validation_steps=25, test_steps=80)


def kernel_errors(training: Run, test: Run, validation_steps: int) -> dict[str, float]:
    paper, weighted = (
        KernelFilter.validated(
            training.states,
            training.observations,
            validation_steps=validation_steps,
            rule=rule,
            rank=RANK,
        ).filter(test.observations)
        for rule in ("paper", "weighted")
    )
    estimates = {KBR: paper.mean(), PREIMAGE: paper.preimage(), WEIGHTED: weighted.mean()}
    return {name: mean_squared_error(values, test.states) for name, values in estimates.items()}


def measure(name: str, system: RotatingSystem, plan: Plan, seed: int) -> Table:
    """In a run, every filter and every training length gets the same test sequence."""
    table = Table(f"System {name}: MSE, {plan.runs} runs", "training length T")
    for run in range(plan.runs):
        training_seed, test_seed = np.random.SeedSequence([seed, run]).generate_state(2).tolist()
        training = system.simulate(plan.lengths[-1] + 1, training_seed)
        test = system.simulate(plan.test_steps, test_seed)
        known = {
            kind: mean_squared_error(track(kind, system, test.observations), test.states)
            for kind in FILTERS
        }
        for length in plan.lengths:
            errors = kernel_errors(training[: length + 1], test, plan.validation_steps) | known
            errors["KBR - EKF"] = errors[KBR] - errors["EKF"]
            errors["KBR - UKF"] = errors[KBR] - errors["UKF"]
            errors["EKF - UKF"] = errors["EKF"] - errors["UKF"]
            for row, error in errors.items():
                table.add(row, length, error)
    return table


def main(argv: Sequence[str] | None = None) -> list[Table]:
    arguments = parse_arguments("filtering", __doc__, argv)
    plan = QUICK if arguments.quick else FULL
    systems = {"(a)": SYSTEM_A, "(b)": SYSTEM_B}
    tables = [measure(name, system, plan, arguments.seed) for name, system in systems.items()]
    figure, panels = new_figure(len(tables))
    for axes, table in zip(panels, tables, strict=True):
        table.plot(axes, [KBR, PREIMAGE, WEIGHTED, *FILTERS])
        axes.set(title=table.title, xlabel="training length T", ylabel="MSE")
    panels[0].legend(fontsize="small")
    publish(tables, figure, arguments.figure)
    return tables


if __name__ == "__main__":
    main()
