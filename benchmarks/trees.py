"""Any git revision beside the working tree, each run in processes of its own."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.shared_sets import SETS

ROOT = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Tree:
    """A checkout, with a cache of compiled code and a `folder` of its own."""

    root: Path
    folder: Path

    def environment(self, is_new_machine: bool = False) -> dict[str, str]:
        cache = tempfile.mkdtemp(dir=self.folder) if is_new_machine else str(self.folder / "cache")
        return os.environ | {"PYTHONPATH": str(self.root), "NUMBA_CACHE_DIR": cache}

    def python(self, *words: object, is_new_machine: bool = False) -> str:
        command, environment = [sys.executable, *map(str, words)], self.environment(is_new_machine)
        done = subprocess.run(
            command, env=environment, cwd=self.folder, capture_output=True, text=True, check=False
        )
        if done.returncode:
            raise SystemExit(f"{' '.join(command)} failed: {done.stderr}")
        return done.stdout

    def train(
        self, data: Path, case: str, *more: str, to: str = "model.npz", is_new_machine: bool = False
    ) -> float:
        """The seconds that it takes to write the model. A tree without commands observes them."""
        given = SETS[case].train_words(data)
        if not (self.root / "kbr_filter/filters/plant").exists():
            given = [each.replace("--control=", "--observation=") for each in given]
        words = "-m", "kbr_filter", "train", *given, *more, "-o", to
        began = time.perf_counter()
        self.python(*words, is_new_machine=is_new_machine)
        return time.perf_counter() - began

    def warm_up(self, data: Path, case: str) -> None:
        if not (mark := self.folder / f"{case.replace('/', '_')}.compiled").exists():
            self.train(data, case)
            mark.touch()


def working_tree(scratch: Path) -> Tree:
    (folder := scratch / "working").mkdir(parents=True, exist_ok=True)
    return Tree(ROOT, folder)


def checked_out(revision: str, scratch: Path) -> Tree:
    """An earlier checkout of that commit in `scratch` is used again."""
    command = ["git", "rev-parse", "--short", f"{revision}^{{commit}}"]
    folder = scratch / subprocess.check_output(command, cwd=ROOT, text=True).strip()
    if not (root := folder / "source").exists():
        root.mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=root, check=True)
    return Tree(root, folder)
