"""kbr-filter run."""

import argparse
import gc
import json
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from kbr_filter.base.errors import KbrError
from kbr_filter.cli import options
from kbr_filter.evaluation.metrics import as_columns
from kbr_filter.evaluation.replay import filtered, smoothed
from kbr_filter.filters.filter import Filter
from kbr_filter.logs.formats import find_logs, is_bag
from kbr_filter.logs.maps.sources import is_map, map_files, read_any_map
from kbr_filter.logs.reader import read_ticks, sensor_file
from kbr_filter.logs.writers import WRITERS, Results, format_for
from kbr_filter.messages.specs import Selection
from kbr_filter.model.config import Config
from kbr_filter.model.from_map import models_for
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.parallel.jobs import one_blas_thread

Job = tuple[Path, Model]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file that `train` wrote, a nav2 map or a saved cloud")
    add("log", nargs="+", metavar="LOG", help="CSV files or bags, which need no state")
    add("--observation", action="append", metavar="TOPIC", help="with a map (default: the bag's)")
    add("--motion", metavar="SPEC", help="with a map: the odometry, or none (default: the bag's)")
    add("--filter", choices=FILTERS, default="kbr", help="(default: kbr)")
    add("--initial", metavar="X,Y,...", help="the state at each log's start (default: unknown)")
    add("--smooth", action="store_true", help="let later observations improve each estimate")
    options.add_config(parser, "dynamics, feature functions and sensor models, as in training")
    add("--format", choices=WRITERS, help="(default: by the output's name)")
    add("-o", "--output", metavar="OUT", help="the estimates: .csv, .tum, .mcap, .db3 or a folder")
    add("--report", metavar="OUT.html", help="write a page on the drives, which needs no truth")
    add("--json", action="store_true", help="print that page's figures as JSON")
    add("--compare", metavar="SPEC", help="another localiser's poses (default: tf's, or amcl_pose)")


def _format(arguments: argparse.Namespace) -> str:
    """Of the output. All that would be written is checked first."""
    output, report = arguments.output, arguments.report
    if arguments.smooth and arguments.filter != "kbr":
        raise KbrError("only the kbr filter can smooth; leave out --filter or --smooth")
    if not (report or arguments.json) and (arguments.compare or not output):
        raise KbrError(f"give {'' if arguments.compare else '-o OUT, '}--report OUT.html or --json")
    if output and report and Path(output).resolve() == Path(report).resolve():
        raise KbrError(f"{report}: is named for both the estimates and the report")
    files = map_files(arguments.model) if is_map(arguments.model) else []
    inputs = [arguments.model, *map(str, files), *arguments.log, arguments.config]
    kind = arguments.format or (format_for(output) if output else "")
    for name, may_be_folder in ((output, kind == "bag"), (report, False)):
        if name:
            options.require_output(name, inputs, may_be_folder)
    return kind


def _jobs(arguments: argparse.Namespace, config: Config) -> list[Job]:
    given = Selection("", arguments.observation or [], arguments.motion or "")
    if not is_map(arguments.model):
        if given.observations or given.motion:
            raise KbrError("a model knows its topics; --observation and --motion are for a map")
        model = Model.load(arguments.model)
        return [(log, model) for log in find_logs(arguments.log, sensor_file(model.layout))]
    from kbr_filter.logs.bags.lidars import lidar_topics

    saved, logs = read_any_map(arguments.model), find_logs(arguments.log)
    for table in (log for log in logs if not is_bag(log)):
        raise KbrError(f"{table}: is no bag, so a map alone will not do; use `train --map` first")
    selections = [lidar_topics(log, given, saved) for log in logs]
    return [*zip(logs, models_for(saved, selections, config), strict=True)]


def _replays(
    jobs: list[Job], arguments: argparse.Namespace, config: Config
) -> Iterator[tuple[Filter, Results]]:
    initial = None if arguments.initial is None else options.state_values(arguments.initial)
    for log, model in jobs:
        ticks = read_ticks(log, model.layout, config.features)
        running = model.filter(
            arguments.filter, initial=initial, dynamics=config.dynamics, tolerance=config.tolerance
        )
        if arguments.has_own_process:
            # A full collection would otherwise walk all of numba's objects, again and again.
            gc.freeze()
        yield running, (smoothed if arguments.smooth else filtered)(running, ticks)


def _consume(results: Results, model: Model, output: str | None, kind: str) -> None:
    if output:
        WRITERS[kind](Path(output), model.layout, results, model.georeference)
    else:
        deque(results, 0)


def _review(jobs: list[Job], arguments: argparse.Namespace, config: Config, kind: str) -> None:
    from kbr_filter.evaluation.review.changes import KeyScans
    from kbr_filter.evaluation.review.drive import Witness
    from kbr_filter.evaluation.review.findings import findings
    from kbr_filter.evaluation.review.tables import summary_cells

    first = jobs[0][1]
    scans, drives = KeyScans(first), []
    for job, (running, results) in zip(jobs, _replays(jobs, arguments, config), strict=True):
        witness = Witness(job[1], job[0], running, scans, arguments.compare)
        _consume(witness.watching(results), first, arguments.output, kind)
        drives.append(witness.drive())
    change = scans.change()
    facts = {"model": arguments.model} | findings(
        drives, first.layout.space, first.is_located, change
    )
    if arguments.report:
        from kbr_filter.evaluation.review.page import write_review

        write_review(arguments.report, first, drives, facts, change)
    if arguments.json:
        print(json.dumps(facts, indent=2))
    else:
        print(f"{as_columns(summary_cells(facts))}\nWrote {arguments.report}")


def run(arguments: argparse.Namespace) -> int:
    kind, config = _format(arguments), options.config_of(arguments)
    jobs = _jobs(arguments, config)
    if arguments.output and jobs[1:]:
        raise KbrError(
            f"-o takes one log, and there are {len(jobs)}; name one, such as {jobs[0][0]}"
        )
    with one_blas_thread():
        if arguments.report or arguments.json:
            _review(jobs, arguments, config, kind)
        else:
            ((_, results),) = _replays(jobs, arguments, config)
            _consume(results, jobs[0][1], arguments.output, kind)
    return 0
