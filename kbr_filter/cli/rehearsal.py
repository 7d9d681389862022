"""Small jobs that make numba compile what a real one will need. `compiled/ahead.py` runs them."""

import sys
from collections.abc import Iterable

import numpy as np

from kbr_filter.filters.beliefs import bank as banks
from kbr_filter.filters.beliefs.hypotheses import Hypotheses
from kbr_filter.filters.calibration import Calibration
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion import kinematics
from kbr_filter.motion.model import Motion
from kbr_filter.sensors.vectors.encoder import Encoder
from kbr_filter.sensors.vectors.field import ObservationField
from kbr_filter.sensors.vectors.kernel import FieldLikelihood, VectorKernel

PLANE = StateSpace(("x", "y"))


def _gaussians() -> None:
    """From the end of a step backwards, to meet the process that starts at its beginning."""
    ones, unit = np.ones(2), np.eye(2)
    motion = Motion(PLANE, np.ones((2, kinematics.COLUMNS)))
    steps = Hypotheses(motion, [], ones, False)
    bank = steps.predict(steps.start(unit), 1.0, None)
    Calibration(unit, 1.0, unit, None, (1.0,), 1.0, True).correct(unit, 0.0, np.arange(2))
    steps.moments(bank)
    banks.lead(unit, ones, ones, motion.kinds, ones)
    banks.condition(bank.copy_gaussians(), ones > 0, unit, np.stack([unit, unit]), motion.kinds)
    steps.admit(bank, bank, 2)


def _laser() -> None:
    from kbr_filter.data.maps import FREE, OCCUPIED, UNKNOWN, GridMap, SavedMap
    from kbr_filter.messages.specs import Selection
    from kbr_filter.model.config import Config
    from kbr_filter.model.from_map import unrecorded_model

    cells = np.pad(np.full((60, 40), FREE, np.int8), 1, constant_values=OCCUPIED)
    cells = np.pad(cells, 1, constant_values=UNKNOWN)
    room = SavedMap.of("room", GridMap(cells, (0.0, 0.0, 0.0), 0.05))
    model = unrecorded_model(room, Selection("", ["/scan"]), Config())
    # A step searches first, so the other process can compile that meanwhile.
    (kernel,), ranges = model.maps, np.ones(model.layout.observation_width)
    kernel.refine(kernel.read(ranges, None), np.ones((1, 3)), np.eye(6)[None])
    model.filter()


def _tracker() -> None:
    """One channel, in a field of one cell."""
    ones, none, first = np.ones((2, 2)), np.zeros(1, bool), np.zeros((1, 1), np.int64)
    cells = ones, np.zeros(2, np.int64), np.ones((2, 1)), ones[0], np.arange(3)
    field = ObservationField(*cells, first, none, ones[:1])
    likelihood = FieldLikelihood(PLANE, field, ones[0], np.ones((1, 1, 1)), 1.0, 1.0, 1.0, 1.0)
    kernel = VectorKernel(Encoder(np.zeros(1), np.ones(1), first[0], none, ()), None, likelihood)
    kernel.refine(np.zeros(1), np.zeros((1, 2)), np.eye(4)[None])


PARTS = {each.__name__.lstrip("_"): each for each in (_gaussians, _laser, _tracker)}


def rehearse(parts: Iterable[str]) -> None:
    for part in parts:
        PARTS[part]()


if __name__ == "__main__":
    rehearse(sys.argv[1:])
