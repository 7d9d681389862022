"""Small jobs that make numba compile what a real one will need. `compiled/ahead.py` runs them."""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from kbr_filter.filters.beliefs import bank as banks
from kbr_filter.filters.beliefs.hypotheses import Hypotheses
from kbr_filter.filters.calibration import Calibration
from kbr_filter.filters.motion import kinematics
from kbr_filter.filters.motion.model import Motion
from kbr_filter.inference.spaces import StateSpace


def _gaussians() -> None:
    """From the end of a step backwards, to meet the process that starts at its beginning."""
    space, ones, unit = StateSpace(("x", "y")), np.ones(2), np.eye(2)
    motion = Motion(space, np.ones((2, kinematics.COLUMNS)))
    steps = Hypotheses(motion, [], ones, False)
    bank = steps.predict(steps.start(unit), 1.0, None)
    Calibration(unit, 1.0, unit, None, (1.0,), 1.0, True).correct(unit, 0.0, np.arange(2))
    steps.moments(bank)
    banks.lead(unit, ones, ones, motion.kinds, ones)
    banks.condition(bank.copy_gaussians(), ones > 0, unit, np.stack([unit, unit]), motion.kinds)
    steps.admit(bank, bank, 2)


def _laser() -> None:
    from kbr_filter.model.config import Config
    from kbr_filter.model.from_map import unrecorded_model
    from kbr_filter.sensors.lidar.grid_map import FREE, OCCUPIED, GridMap, SavedMap
    from kbr_filter.sensors.specs import Selection

    cells = np.pad(np.full((60, 40), FREE, np.int8), 2, constant_values=OCCUPIED)
    room = SavedMap("room", GridMap(cells, (0.0, 0.0, 0.0), 0.05), cells == FREE)
    unrecorded_model(room, Selection("", ["/scan"]), Config()).filter()


def _vectors(belief: str) -> None:
    from kbr_filter import Config, train
    from kbr_filter.simulation.systems import SYSTEM_B

    train(SYSTEM_B.simulate(100, 0), config=Config(effort=0, belief=belief), jobs=1)


PARTS: dict[str, Callable[[], None]] = {
    "gaussians": _gaussians,
    "laser": _laser,
    **{belief: partial(_vectors, belief) for belief in ("tracker", "cloud")},
}

if __name__ == "__main__":
    for part in sys.argv[1:]:
        PARTS[part]()
