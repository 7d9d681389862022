import os
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter.parallel import Sideline
from kbr_filter.training.tuning.race import is_lower

GENERATORS = st.integers(0, 9999).map(np.random.default_rng)


def race(own, other):
    """The verdict, and how many folds it took."""
    folds = iter(list(zip(own, other, strict=True)))
    return is_lower(folds, own.size), len(own) - len(list(folds))


@given(GENERATORS, st.sampled_from([0.5, 2.0]))
def test_a_clear_race_ends_after_one_fold(generator, factor):
    other = generator.exponential(size=(5, 1000))
    assert race(factor * generator.exponential(size=(5, 1000)), other) == (factor < 1, 1)


def test_a_noisy_race_goes_on_and_seldom_costs_much():
    generator, regrets, lengths = np.random.default_rng(0), [], []
    for _ in range(300):
        own, other = generator.exponential(size=(2, 5, 40)).repeat(25, axis=2)
        wins, folds = race(own, other)
        regrets.append((own if wins else other).sum() / min(own.sum(), other.sum()) - 1)
        lengths.append(folds)
    assert np.mean(regrets) < 0.01
    assert 2.5 < np.mean(lengths) < 5


def test_no_steps_make_no_winner():
    assert race(*np.empty((2, 3, 0))) == (False, 3)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_sideline_is_another_process_only_if_the_jobs_allow(jobs):
    with Sideline(os.getpid, jobs).started() as result:
        assert (result() == os.getpid()) == (jobs == 1)


def test_a_sidelines_error_is_raised_and_unwanted_work_is_ended():
    with Sideline(int, 2).started("x") as result, pytest.raises(ValueError, match="'x'"):
        result()
    with Sideline(time.sleep, 2).started(10**6):
        pass
    with Sideline(int, 2).started("7") as result:
        assert result() == 7
