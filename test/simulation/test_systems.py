import numpy as np
import pytest

from kbr_filter.simulation.systems import SYSTEM_A, SYSTEM_B


def test_dynamics_are_the_papers():
    np.testing.assert_allclose(SYSTEM_A.dynamics([2.0, 0.0], 1.0), [np.cos(0.3), np.sin(0.3)])
    expected = (1 + 0.4 * np.sin(8 * 0.4)) * np.array([np.cos(0.4), np.sin(0.4)])
    np.testing.assert_allclose(SYSTEM_B.dynamics([2.0, 0.0], 1.0), expected)


@pytest.mark.parametrize("system", [SYSTEM_A, SYSTEM_B])
def test_a_run_has_the_stated_noise(system):
    run = system.simulate(3000, seed=0)
    process = run.states[1:] - system.dynamics(run.states[:-1], 1.0)
    np.testing.assert_allclose(process.std(axis=0), 0.2, rtol=0.05)
    np.testing.assert_allclose((run.observations - run.states).std(axis=0), 0.2, rtol=0.05)


def test_the_seed_fixes_the_run():
    first, again, other = (SYSTEM_B.simulate(5, seed).observations for seed in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).all()
