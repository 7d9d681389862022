"""A motion model may keep a hidden part of any size, which the hypotheses estimate too."""

import numpy as np
import pytest

from kbr_filter.filters.beliefs.hypotheses import Hypotheses
from kbr_filter.filters.search import Search
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.motion.interface import MotionModel
from kbr_filter.sensors.answers import Evidence
from kbr_filter.sensors.vectors.encoder import Encoder
from kbr_filter.sensors.vectors.kernel import VectorKernel


class Drifting(MotionModel):
    """Odometry along x that is off by an unknown speed. Nothing moves y."""

    space = StateSpace(("x", "y"))
    hidden_variance = np.ones(1)

    def advance(self, state, hidden, dt, increment):
        state[0] += increment[0] - hidden[0] * dt
        jacobian = np.eye(3)
        jacobian[0, 2] = -dt
        return jacobian, 1e-8 * np.eye(3)


def fix(reading, means, covariances):
    information = 100 * np.eye(2)[None]
    return Evidence(
        np.zeros(1), np.zeros(1), np.ones(1, bool), 100 * (reading - means), information
    )


def test_a_bias_is_estimated_and_stays_out_of_the_estimate():
    motion, generator = Drifting(), np.random.default_rng(0)
    steps = Hypotheses(motion, [fix], np.ones(2), False)
    search = Search(motion.space, [VectorKernel(Encoder.of_nothing(0))])
    bank = steps.single(np.zeros(2), np.eye(2))
    for second in range(1, 100):
        bank = steps.predict(bank, 1.0, np.array([1.3, 0, 0, 0, 0, 0]))
        bank = steps.update(bank, (generator.normal([second, 0], 0.1),), search)[0]
    mean, covariance = steps.moments(bank)
    assert bank.hidden[0] == pytest.approx([0.3], abs=0.005)
    assert mean == pytest.approx([99, 0], abs=0.1)
    assert covariance.shape == (2, 2)
