"""kbr-filter evaluate."""

import argparse
import json

from kbr_filter import api
from kbr_filter.cli import options
from kbr_filter.evaluation.replay import TRUTH
from kbr_filter.model.model import FILTERS, Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file that `train` wrote")
    add("logs", nargs="+", metavar="LOG", help="CSV files or bags with ground truth")
    add("--state", metavar="SPEC", help="the ground truth (default: as in training)")
    add("--filter", choices=FILTERS, action="append", help="may be repeated (default: all)")
    add("--initial", metavar="X,Y,...", help=f"the state at each log's start, or the word {TRUTH}")
    add("--smooth", action="store_true", help="smooth the kbr filter's estimates")
    options.add_state_offset(parser)
    options.add_config(parser, "dynamics and feature functions, as in training")
    options.add_parallel(parser)
    add("--json", action="store_true", help="print the scores as JSON")
    add("--report", metavar="OUT.html", help="write a report with plots")


def run(arguments: argparse.Namespace) -> int:
    if arguments.report:
        inputs = [arguments.model, *arguments.logs, arguments.config]
        options.require_output(arguments.report, inputs)
    config, initial = options.config_of(arguments), arguments.initial
    initial = initial if initial in (None, TRUTH) else options.state_values(initial)
    model = Model.load(arguments.model)
    with options.cluster(arguments.scheduler):
        evaluation = api.evaluate(
            model,
            arguments.logs,
            state=arguments.state,
            filters=arguments.filter or FILTERS,
            initial=initial,
            smooth=arguments.smooth,
            state_offset=arguments.state_offset,
            config=config,
            report=arguments.report or None,
            jobs=arguments.jobs,
        )
    if arguments.json:
        logs = [{"log": name, "filters": each.scores} for name, each in evaluation.by_log()]
        print(json.dumps({"filters": evaluation.scores, "logs": logs}, indent=2))
    else:
        print(evaluation.table())
        if arguments.report:
            print(f"Wrote {arguments.report}")
    return 0
