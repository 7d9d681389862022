"""kbr-filter run."""

import argparse
from pathlib import Path

from kbr_filter.base.errors import KbrError
from kbr_filter.cli import options
from kbr_filter.evaluation.replay import filtered, smoothed
from kbr_filter.logs.reader import read_ticks
from kbr_filter.logs.writers import WRITERS, format_for
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.parallel.jobs import one_blas_thread


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file that `train` wrote")
    add("log", metavar="LOG", help="a CSV file or a bag, which needs no state")
    add("--filter", choices=FILTERS, default="kbr", help="(default: kbr)")
    add("--initial", metavar="X,Y,...", help="the state at the start (default: unknown)")
    add("--smooth", action="store_true", help="let later observations improve each estimate")
    options.add_config(parser, "dynamics, feature functions and sensor models, as in training")
    add("--format", choices=WRITERS, help="(default: by the output's name)")
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help=".csv, .tum, .mcap, .db3 or a bag folder",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.smooth and arguments.filter != "kbr":
        raise KbrError("only the kbr filter can smooth; leave out --filter or --smooth")
    kind = arguments.format or format_for(arguments.output)
    inputs = [arguments.model, arguments.log, arguments.config]
    options.require_output(arguments.output, inputs, may_be_folder=kind == "bag")
    config = options.config_of(arguments)
    initial = None if arguments.initial is None else options.state_values(arguments.initial)
    model = Model.load(arguments.model)
    ticks = read_ticks(arguments.log, model.layout, config.features)
    running = model.filter(
        arguments.filter, initial=initial, dynamics=config.dynamics, tolerance=config.tolerance
    )
    estimates = (smoothed if arguments.smooth else filtered)(running, ticks)
    with one_blas_thread():
        WRITERS[kind](Path(arguments.output), model.layout, estimates, model.georeference)
    return 0
