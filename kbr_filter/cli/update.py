"""kbr-filter update."""

import argparse
from pathlib import Path

from kbr_filter import api
from kbr_filter.base.errors import KbrError
from kbr_filter.cli import options
from kbr_filter.model.description import describe_update
from kbr_filter.model.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file, which is not changed")
    add("logs", nargs="+", metavar="LOG", help="later drives, which need no truth")
    add("--state", metavar="SPEC", help="the logs' ground truth, if it is to be used")
    options.add_state_offset(parser)
    add("--config", metavar="FILE.yaml", help="feature functions, if the model has any")
    add("--report", metavar="FILE.html", help="draw what came, what went and what was not seen")
    add("--redraw", action="store_true", help="let walls that beams go through leave a nav2 map")
    add("-o", "--output", required=True, metavar="NEW", help="the model file to write")


def run(arguments: argparse.Namespace) -> int:
    output, report = arguments.output, arguments.report
    for name in filter(None, (output, report)):
        options.require_output(name, [arguments.model, *arguments.logs, arguments.config])
    if report and Path(report).resolve() == Path(output).resolve():
        raise KbrError(f"{output}: is named as both the model and the report")
    model = api.update(
        Model.load(arguments.model),
        arguments.logs,
        state=arguments.state,
        state_offset=arguments.state_offset,
        config=arguments.config,
        report=report,
        redraw=arguments.redraw,
    )
    model.save(output)
    if "updates" in model.summary:
        print(describe_update(model.summary["updates"]))
    else:
        report = None
    print(f"Wrote {' and '.join(filter(None, (output, report)))}")
    return 0
