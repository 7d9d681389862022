"""The examples on a page of the docs."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page, beginning=""):
    """Each as its words."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith(beginning)]


def run_python_examples(page):
    """They share their variables."""
    variables = {}
    for example in blocks(page, "python"):
        exec(compile(example, str(page), "exec"), variables)
    assert variables.keys() - {"__builtins__"}
