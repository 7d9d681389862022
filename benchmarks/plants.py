"""Plants: accuracy beside plain peers, and how the time grows. See docs/plants.md.

python -m benchmarks.plants DATA [--cases tanks,battery]
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kbr_filter
from benchmarks.accuracy import runs_in
from benchmarks.plant_peers import PEERS, peer_rmse
from benchmarks.shared_sets import PLANTS, SETS
from kbr_filter import Config, Model, Run
from kbr_filter.simulation.plants import heater

CASES = [*PLANTS, "field/slow_plant"]
TURNS = 3


def _step_times(models: dict[str, tuple[Model, str]], run: Run) -> dict[str, float]:
    """In µs. They take turns, as a shared machine has slow spells."""
    turns = [
        [
            kbr_filter.evaluate(model, run, filters=kind, jobs=1).scores[kind]["step_us"]
            for model, kind in models.values()
        ]
        for _ in range(TURNS)
    ]
    return dict(zip(models, np.min(turns, axis=0), strict=True))


def row_of(data: Path, case: str) -> dict[str, str]:
    shared = SETS[case]
    logs, tests = (data / shared.folder / each for each in (shared.train, shared.test))
    model, paper = (
        kbr_filter.train(logs, **shared.options, method=each) for each in (None, "paper")
    )
    training, test = runs_in(logs, model), runs_in(tests, model)
    scores = kbr_filter.evaluate(model, test, jobs=1).scores
    errors = {name.upper(): each["rmse"] for name, each in scores.items()}
    errors["`--method paper`"] = kbr_filter.evaluate(paper, test, filters="kbr").scores["kbr"][
        "rmse"
    ]
    errors |= {name: peer_rmse(name, training, test) for name in PEERS}
    times = _step_times({kind: (model, kind) for kind in ("kbr", "ukf")}, test[0][:1000])
    return {
        "set": f"`{case}`",
        **{name: f"{value:#.3g}" for name, value in errors.items()},
        "in the band": f"{scores['kbr']['coverage95']:.1%}",
        "lost": f"{scores['kbr']['lost']:.1%}",
        "memory": f"{model.summary['constants']['kbr'].get('memory')}",
        "a step, over the UKF's": f"{times['kbr'] / times['ukf']:.2f}",
    }


def growth() -> Iterator[str]:
    """On a simulated heater."""
    for given in ("control", "observation"):
        seconds = []
        for rows in (5000, 45_000):
            run = heater(rows, 0)
            run = run if given == "control" else Run(run.states, run.observations, t=run.t)
            began = time.perf_counter()
            kbr_filter.train(run)
            seconds.append(time.perf_counter() - began)
        times = f"{seconds[0]:.1f} s on 5,000 rows, and {seconds[1] / seconds[0]:.1f} times that"
        yield f"training with the power as the {given}: {times} on 45,000"
    configs = {length: Config(plant={"memory": length, "lags": 0}, effort=0) for length in (3, 192)}
    models = {
        key: (kbr_filter.train(heater(8000, 0), config=each), "kbr")
        for key, each in configs.items()
    }
    short, long = _step_times(models, heater(6000, 1)).values()
    yield f"a step with a memory of 192 steps takes {long / short:.2f} times one with 3"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with a folder for each set")
    parser.add_argument("--cases", default=",".join([*CASES, "growth"]))
    arguments = parser.parse_args()
    if unknown := set(cases := arguments.cases.split(",")) - {*CASES, "growth"}:
        parser.error(f"no case {unknown.pop()!r}; there are {parser.get_default('cases')}")
    rows = [row_of(arguments.data, case) for case in CASES if case in cases]
    for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)) if rows else ():
        print("|", " | ".join(cells), "|")
    for line in growth() if "growth" in cases else ():
        print(line)


if __name__ == "__main__":
    main()
