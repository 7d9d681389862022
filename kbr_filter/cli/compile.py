"""kbr-filter compile."""

import argparse
from pathlib import Path

from kbr_filter.cli import options
from kbr_filter.compiled.caching import require_lasting_cache
from kbr_filter.compiled.progress import Compiling, watch_compiler
from kbr_filter.logs.maps.sources import is_map, read_any_map
from kbr_filter.messages.specs import Selection
from kbr_filter.model.config import Config, load_config
from kbr_filter.model.from_map import unrecorded_model
from kbr_filter.model.model import FILTERS, Model
from kbr_filter.sensors.alignment.aligner import Aligner


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        metavar="MODEL",
        help="the model that the robot will run, or the map that it is given",
    )
    add("--filter", choices=FILTERS, action="append", help="may be repeated (default: all)")
    options.add_config(parser, "needed if it names a sensor model")


def _announce(compiling: Compiling) -> None:
    if compiling.functions == 1:
        require_lasting_cache()
        print("Compiling what this model needs ...", flush=True)


def _model(path: Path) -> Model:
    if not is_map(path):
        return Model.load(path)
    return unrecorded_model(read_any_map(path), Selection("", ["/lidar"]), Config())


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config) if arguments.config else Config()
    with watch_compiler(_announce) as compiling:
        model = _model(Path(arguments.model))
        for kind in arguments.filter or FILTERS:
            model.filter(kind)
        if model.layout.motion_form.is_inertial:
            Aligner(model.layout, config.features)
        for kernel in model.maps:
            kernel.compile_deskewing(model.layout.motion_form.has_speed)
    if compiling.functions:
        print(f"Compiled {compiling.functions} functions in {compiling.seconds:.0f} s")
    else:
        print("Nothing to compile: all that this model needs is cached")
    return 0
