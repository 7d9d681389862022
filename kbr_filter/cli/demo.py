"""kbr-filter demo."""

import argparse
import importlib.util
import signal
import tempfile
from contextlib import ExitStack
from pathlib import Path

from kbr_filter.cli import options
from kbr_filter.errors import KbrError

# The test drive is at dusk, and this many metres left of the course. Any seed should do.
TRAINING_SEED, TEST_SEED, TEST_ASIDE = 0, 1, 0.2
# The lengths in seconds of the training drive and the test drive, and the tuning's effort.
FULL, QUICK = (72, 72, 1.0), (36, 10, 0.0)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--report", default="kbr_demo.html", metavar="OUT.html", help="default: %(default)s")
    add("--keep", metavar="FOLDER", help="keep the two bags and the model in this new folder")
    add("--quick", action="store_true", help="short drives and little tuning, to check an install")


def run(arguments: argparse.Namespace) -> int:
    if importlib.util.find_spec("rclpy") is None:
        raise KbrError(
            "the demo runs ROS 2 nodes, but rclpy is missing; source ROS 2, "
            "or run pip install '.[ros]' in the project's folder"
        )
    with ExitStack() as stack:
        # Either signal cleans up as Ctrl-C does, also in a background job, which ignores SIGINT.
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        folder = Path(arguments.keep or stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise KbrError(f"{folder}: is not empty; give --keep a new folder")
        options.require_output(arguments.report, [])
        _demonstrate(folder, Path(arguments.report), *(QUICK if arguments.quick else FULL))
    return 0


def _demonstrate(
    folder: Path, report: Path, training_seconds: int, test_seconds: int, effort: float
) -> None:
    from kbr_filter import api
    from kbr_filter.evaluation.report import write_report
    from kbr_filter.model.config import Config
    from kbr_filter.nodes.replay.comparison import compare_live
    from kbr_filter.simulation.recording import IMAGE_TOPIC, ODOMETRY_TOPIC, TRUTH_TOPIC, record
    from kbr_filter.simulation.robot import drive

    training_bag, test_bag, model = folder / "train", folder / "test", folder / "model.npz"
    print(f"1/3 Recording two drives of {training_seconds} s and {test_seconds} s", flush=True)
    record(drive(training_seconds, TRAINING_SEED), training_bag)
    record(test_drive := drive(test_seconds, TEST_SEED, aside=TEST_ASIDE), test_bag, dusk=True)

    print(f"2/3 Training on {IMAGE_TOPIC} and {ODOMETRY_TOPIC} of the first", flush=True)
    api.train(
        training_bag,
        state=TRUTH_TOPIC,
        observation=IMAGE_TOPIC,
        motion=ODOMETRY_TOPIC,
        config=Config(effort=effort),
        progress=True,
    ).save(model)

    print("3/3 Playing the second to kbr_node, ekf_node and ukf_node", flush=True)
    evaluation = compare_live(model, test_bag)
    note = (
        f"The second drive was at dusk, {TEST_ASIDE} m to the left of the first.\n"
        "The nodes were not told where the robot starts. Dead reckoning, which was, "
        f"has an RMSE of {test_drive.dead_reckoning_rmse():#.3g} m."
    )
    print(f"\n{evaluation.table()}\n\n{note}")
    write_report(evaluation, report, title="A camera and odometry, through live nodes", note=note)
    print(f"Wrote {report}")
