import numpy as np
import pytest
from scipy.optimize import approx_fprime

from experiments.known_dynamics import dynamics_jacobian, track
from kbr_filter.simulation.systems import SYSTEM_B, RotatingSystem


class Shrinking(RotatingSystem):
    def dynamics(self, state, dt=1.0):
        return 0.8 * state


def test_the_jacobian_is_the_derivative():
    state = np.array([0.7, -0.5])
    numeric = [approx_fprime(state, lambda s, i=i: SYSTEM_B.dynamics(s)[i], 1e-7) for i in (0, 1)]
    np.testing.assert_allclose(dynamics_jacobian(SYSTEM_B, state), numeric, atol=1e-4)


@pytest.mark.parametrize(("name", "tolerance"), [("UKF", 1e-9), ("particle filter", 0.02)])
def test_on_a_linear_system_they_are_the_kalman_filter(name, tolerance):
    system = Shrinking(turn=0)
    observations = system.simulate(30, seed=0).observations
    expected, variance = [observations[0]], 0.04
    for observation in observations[1:]:
        variance = 0.64 * variance + 0.04
        gain = variance / (variance + 0.04)
        expected.append((1 - gain) * 0.8 * expected[-1] + gain * observation)
        variance *= 1 - gain
    np.testing.assert_allclose(track(name, system, observations), expected, atol=tolerance)


def test_on_system_b_each_beats_the_one_before():
    run = SYSTEM_B.simulate(1000, seed=0)
    tracks = [track(name, SYSTEM_B, run.observations) for name in ("EKF", "UKF", "particle filter")]
    raw, ekf, ukf, floor = (np.mean((t - run.states) ** 2) for t in (run.observations, *tracks))
    assert raw > ekf > ukf > floor
