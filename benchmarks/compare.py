"""Any git revision beside the working tree: accuracy and time on every public set.

python -m benchmarks.compare DATA REVISION [--cases ble,uwb] [--parts errors,steps,start]
"""

import argparse
import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import waiting
from benchmarks.shared_sets import SETS
from benchmarks.trees import Tree, checked_out, working_tree

SCORES = Path(__file__).with_name("scores.py")
PARTS = ("errors", "steps", "start")
TURNS = 3
MEASURES = {
    "kbr": "RMSE",
    "ekf": "the EKF's",
    "ukf": "the UKF's",
    "lost": "share lost",
    "coverage95": "share in the ellipse",
}


def _model(tree: Tree, data: Path, case: str, method: str) -> Path:
    path = tree.folder / "models" / f"{case.replace('/', '_')}.{method}.npz"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        tree.train(data, case, f"--method={method}", to=str(path))
    return path


def _measured(tree: Tree, measure: str, model: Path, data: Path, case: str) -> str:
    shared = SETS[case]
    test = data / shared.folder / shared.test
    return tree.python(SCORES, measure, model, test, json.dumps(shared.scoring))


def _errors(tree: Tree, model: Path, data: Path, case: str) -> dict[str, float]:
    if not (path := model.with_suffix(".json")).exists():
        path.write_text(_measured(tree, "errors", model, data, case))
    return json.loads(path.read_text())


def _rows(trees: list[Tree], data: Path, case: str, method: str, parts: list[str]) -> waiting.Rows:
    models = [(tree, _model(tree, data, case, method)) for tree in trees]
    if "errors" in parts:
        own, other = (_errors(*each, data, case) for each in models)
        yield from ((f"`{case}`: {text}", own[key], other[key]) for key, text in MEASURES.items())
    if "steps" in parts:
        # They take turns, as a shared machine has slow spells.
        turns = [
            [float(_measured(tree, "step", model, data, case)) for tree, model in models]
            for _ in range(TURNS)
        ]
        yield f"`{case}`: a step, µs", *map(min, zip(*turns, strict=True))


def _compared(arguments: argparse.Namespace, scratch: Path) -> Iterator[tuple[str, float, float]]:
    data, parts = arguments.data.resolve(), arguments.parts.split(",")
    trees = [working_tree(scratch), checked_out(arguments.revision, scratch)]
    shutil.rmtree(trees[0].folder / "models", ignore_errors=True)
    for case in arguments.cases.split(",") if {"errors", "steps"} & set(parts) else ():
        yield from _rows(trees, data, case, arguments.method, parts)
    if "start" in parts:
        yield from waiting.node(*trees, data)
        yield from waiting.first(*trees, data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help="a folder with a folder for each set")
    add("revision", help="any commit")
    add("--cases", default=",".join(SETS))
    add("--parts", default=",".join(PARTS))
    add("--method", default="auto", help="as for `train`")
    add("--keep", type=Path, help="a folder that keeps the revision's models for the next run")
    arguments = parser.parse_args()
    for given, known in ((arguments.cases, SETS), (arguments.parts, PARTS)):
        if unknown := set(given.split(",")) - set(known):
            parser.error(f"no {unknown.pop()!r}; there are {', '.join(known)}")
    with tempfile.TemporaryDirectory() as scratch:
        waiting.print_table(_compared(arguments, (arguments.keep or Path(scratch)).resolve()))


if __name__ == "__main__":
    main()
