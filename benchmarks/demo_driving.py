"""How the error on the demo's test drive falls with the length of the training drive."""

import argparse
import tempfile
from pathlib import Path

from kbr_filter import api
from kbr_filter.cli.demo import FULL, TEST_ASIDE, TEST_SEED, TRAINING_SEED
from kbr_filter.simulation.recording import IMAGE_TOPIC, ODOMETRY_TOPIC, TRUTH_TOPIC, record
from kbr_filter.simulation.robot import LAP_SECONDS, drive


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laps", type=int, nargs="*", default=[1, 2, 4])
    all_laps = parser.parse_args().laps
    print("laps  RMSE m  in ellipse    lost")
    with tempfile.TemporaryDirectory() as folder:
        record(drive(FULL[1], TEST_SEED, aside=TEST_ASIDE), test := Path(folder, "test"), dusk=True)
        for laps in all_laps:
            record(drive(laps * LAP_SECONDS, TRAINING_SEED), bag := Path(folder, str(laps)))
            model = api.train(
                bag, state=TRUTH_TOPIC, observation=IMAGE_TOPIC, motion=ODOMETRY_TOPIC
            )
            score = api.evaluate(model, test, filters="kbr").scores["kbr"]
            print(f"{laps:4} {score['rmse']:7.3f} {score['coverage95']:11.1%} {score['lost']:7.1%}")


if __name__ == "__main__":
    main()
