"""kbr-filter train."""

import argparse
import shlex

from kbr_filter import api
from kbr_filter.cli import options
from kbr_filter.logs.maps.sources import map_files
from kbr_filter.model.config import METHODS
from kbr_filter.model.model import Model
from kbr_filter.training.trainer import helpers_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "For a CSV, SPEC is column names or globs, separated by commas; x=COLUMN names one. "
        "For a folder of tables it is FILE:COLUMNS. "
        "For a bag it is /topic, /topic:field.path,... or tf:PARENT:CHILD."
    )
    add = parser.add_argument
    add("logs", nargs="*", metavar="LOG", help="CSV files, folders or bags, each one unbroken run")
    add("--map", metavar="MAP", help="a nav2 .yaml, a .pcd, a .ply or a topic, in place of truth")
    add("--teacher", metavar="MODEL", help="a model whose estimates take the truth's place")
    add(
        "--datum",
        metavar="LAT,LON,ALT",
        help="the origin of east, north and up; fixes then need no log",
    )
    add("--state", metavar="SPEC", help="the ground truth")
    add("--observation", action="append", metavar="SPEC", help="one for each sensor")
    add("--control", action="append", metavar="SPEC", help="known commands, which drive the state")
    add("--motion", action="append", metavar="SPEC", help="odometry, an IMU, or vx=A,vy=B,wz=C")
    add("--angles", action="append", metavar="SPEC", help="the values that wrap")
    add("--time", metavar="COLUMN", help="a CSV's time (default: t, time, timestamp or stamp)")
    add("--key", metavar="COLUMN", help="the id that says what each row or message is about")
    options.add_state_offset(parser)
    add("--method", choices=METHODS, help="the kind of KBR filter (default: picked by validation)")
    options.add_config(parser, "fixed constants, dynamics and feature functions")
    options.add_parallel(parser)
    add("--quiet", action="store_true", help="show no progress bar")
    add("-o", "--output", required=True, metavar="MODEL", help="the model file to write")


def _advice(model: Model, output: str) -> str:
    path = shlex.quote(output)
    check = f"check it on another {'drive' if model.is_located else 'log'}"
    commands = {
        check: f"kbr-filter evaluate {path} LOG --report report.html",
        "run it": f"ros2 launch kbr_filter filter.launch.xml model:={path}",
    }
    if any(each.is_flat for each in model.maps):
        commands["or with nav2"] = f"ros2 launch kbr_filter localization.launch.xml model:={path}"
    if not (model.layout.source.get("state") or model.layout.source.get("has_teacher")):
        commands[check] += " --state TRUTH"
    return "\n".join(["Next:", *(f"  {text:27}{each}" for text, each in commands.items())])


def run(arguments: argparse.Namespace) -> int:
    maps = map(str, map_files(arguments.map)) if arguments.map else ()
    options.require_output(
        arguments.output, [*arguments.logs, arguments.config, arguments.teacher, *maps]
    )
    config = options.config_of(arguments)
    jobs = arguments.jobs if arguments.logs else 1
    # Only here is it known that the helpers can be forked.
    with (
        options.cluster(arguments.scheduler),
        helpers_for(config, jobs, arguments.has_own_process),
    ):
        model = api.train(
            arguments.logs,
            map=arguments.map,
            teacher=arguments.teacher,
            datum=arguments.datum,
            state=arguments.state,
            observation=arguments.observation,
            motion=arguments.motion,
            control=arguments.control,
            angles=arguments.angles,
            time=arguments.time,
            key=arguments.key,
            state_offset=arguments.state_offset,
            method=arguments.method,
            config=config,
            jobs=arguments.jobs,
            progress=not arguments.quiet,
        )
    model.save(arguments.output)
    print(model.describe(_advice(model, arguments.output)))
    print(f"Wrote {arguments.output}")
    return 0
