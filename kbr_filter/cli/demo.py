"""kbr-filter demo."""

import argparse
import importlib.util
import signal
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from joblib import cpu_count

from kbr_filter.base.errors import KbrError
from kbr_filter.cli import options
from kbr_filter.parallel.helpers import Helpers

if TYPE_CHECKING:
    from kbr_filter.evaluation.metrics import Evaluation

# The test drive is at dusk, and this many metres left of the course. Any seed should do.
TRAINING_SEED, TEST_SEED, TEST_ASIDE = 0, 1, 0.2
# The lengths in seconds of the training drive and the test drive, and the tuning's effort.
FULL, QUICK = (72, 72, 1.0), (36, 10, 0.0)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--report", default="kbr_demo.html", metavar="OUT.html", help="default: %(default)s")
    add("--keep", metavar="FOLDER", help="keep the bags, the map and the models in this new folder")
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
    from kbr_filter.evaluation.report import report_body, write_page
    from kbr_filter.logs.maps.nav2 import write_map
    from kbr_filter.model.config import Config
    from kbr_filter.nodes.replay.comparison import compare_live
    from kbr_filter.simulation.laser import SCAN_TOPIC, room_map, scanner
    from kbr_filter.simulation.recording import IMAGE_TOPIC, ODOMETRY_TOPIC, TRUTH_TOPIC, record
    from kbr_filter.simulation.robot import drive

    helpers = Helpers(jobs := min(cpu_count(), 2), api.__name__)
    training_bag, test_bag, saved = folder / "train", folder / "test", folder / "map.yaml"
    print(f"1/3 Recording two drives of {training_seconds} s and {test_seconds} s", flush=True)
    test_drive = drive(test_seconds, TEST_SEED, aside=TEST_ASIDE)
    record(test_drive, test_bag, dusk=True, sensors={SCAN_TOPIC: scanner(TEST_SEED)})
    write_map(saved, room_map())
    with helpers.started(_laser_in_map, saved, test_bag) as laser_scores:
        sensors = {SCAN_TOPIC: scanner(TRAINING_SEED)}
        record(drive(training_seconds, TRAINING_SEED), training_bag, sensors=sensors)

        print(f"2/3 Finding {SCAN_TOPIC} in the map, and training on {IMAGE_TOPIC}", flush=True)
        api.train(
            training_bag,
            state=TRUTH_TOPIC,
            observation=IMAGE_TOPIC,
            motion=ODOMETRY_TOPIC,
            config=Config(effort=effort),
            jobs=jobs,
            progress=True,
        ).save(folder / "model.npz")

        print("3/3 Playing the camera to kbr_node, ekf_node and ukf_node", flush=True)
        camera, laser = compare_live(folder / "model.npz", test_bag), laser_scores()

    body = []
    for title, evaluation, note in (
        ("A laser in a map", laser, "It has no training drive, and two boxes are not in the map."),
        (
            "A camera, through live nodes",
            camera,
            f"It is at dusk, and {TEST_ASIDE} m to the left of its training drive.",
        ),
    ):
        print(f"\n{title}. {note}\n\n{evaluation.table()}")
        body += [f"<h1>{title}</h1>", *report_body(evaluation, note)]
    print(
        "\nNo filter was told where the robot starts. Dead reckoning, which was, "
        f"has an RMSE of {test_drive.dead_reckoning_rmse():#.3g} m."
    )
    write_page(report, "A simulated robot, with no first pose", body)
    print(f"Wrote {report}")


def _laser_in_map(saved: Path, bag: Path) -> "Evaluation":
    from kbr_filter import api
    from kbr_filter.simulation.laser import SCAN_TOPIC
    from kbr_filter.simulation.recording import ODOMETRY_TOPIC, TRUTH_TOPIC

    model = api.train(map=saved, state=TRUTH_TOPIC, observation=SCAN_TOPIC, motion=ODOMETRY_TOPIC)
    model.save(saved.with_name("laser.npz"))
    return api.evaluate(model, bag, jobs=1)
