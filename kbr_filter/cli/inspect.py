"""kbr-filter inspect."""

import argparse
import json
import shlex
import zipfile
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from kbr_filter.logs.formats import is_bag, one_log
from kbr_filter.logs.inspection import inspect_bag, inspect_folder, inspect_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", metavar="LOG_OR_MODEL", help="a CSV file, a folder, a bag or a model"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def _is_model(path: Path) -> bool:
    """A damaged model counts, so that its own error is shown; an archive of data does not."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return path.suffix != ".npz" or "header.npy" in archive.namelist()
    with path.open("rb") as stream:
        return stream.read(2) == b"PK" or path.suffix == ".npz"


def _model(path: Path) -> tuple[dict[str, Any], str]:
    from kbr_filter.model.model import Model
    from kbr_filter.sensors.source import model_topics

    model = Model.load(path)
    layout, topics = model.layout, model_topics(model.layout)
    facts = {
        "kind": "model",
        "method": model.method,
        "state": layout.space.names,
        "angles": layout.space.angles,
        "observations": [asdict(sensor) for sensor in layout.sensors],
        "motion": layout.motion,
        "topics": {topic: {"type": kind} for topic, kind in topics.items()},
        "period": model.period,
        "summary": model.summary,
    }
    lines = [f"Subscribes to {topic} ({kind})" for topic, kind in topics.items()]
    return facts, "\n".join([model.describe(), *lines])


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def _rows(entries: dict[str, dict[str, Any]]) -> list[str]:
    rows = [
        (_printable(name), _printable(entry["type"]), entry["count"], entry.get("rate"))
        for name, entry in entries.items()
    ]
    widths = [max((len(str(row[column])) for row in rows), default=0) for column in range(3)]
    return [
        f"  {name:{widths[0]}}  {kind:{widths[1]}}  {count:{widths[2]}}"
        + (f"  {rate:8.1f} Hz" if rate else "")
        for name, kind, count, rate in rows
    ]


def _log(path: Path, facts: dict[str, Any]) -> tuple[dict[str, Any], str]:
    logs = [str(path)] * ("--datum" not in facts["train"])
    facts["train"] = shlex.join(["kbr-filter", "train", *logs, *facts["train"], "-o", "model.npz"])
    counted, entries = ("messages", "topics") if facts["kind"] == "bag" else ("rows", "columns")
    duration = "" if facts["duration"] is None else f" over {facts['duration']:.1f} s"
    lines = [f"{path}: {facts[counted]} {counted}{duration}", *_rows(facts[entries])]
    if edges := facts.get("transforms"):
        lines += ["Transforms:", *(_printable(f"  {parent} -> {child}") for parent, child in edges)]
    lines += ["To train, check and complete:", f"  {_printable(facts['train'])}"]
    return facts, "\n".join(lines)


def _inspected(given: Path) -> tuple[dict[str, Any], str]:
    if not is_bag(given) and given.is_dir() and (facts := inspect_folder(given)):
        return _log(given, facts)
    if is_bag(path := one_log(given)):
        return _log(path, inspect_bag(path))
    return _model(path) if _is_model(path) else _log(path, inspect_table(path))


def run(arguments: argparse.Namespace) -> int:
    facts, text = _inspected(Path(arguments.path))
    print(json.dumps(facts, indent=2) if arguments.json else text)
    return 0
