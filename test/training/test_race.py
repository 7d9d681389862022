import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter.training.tuning.descent import by_loss, descend
from kbr_filter.training.tuning.race import is_lower

GENERATORS = st.integers(0, 9999).map(np.random.default_rng)


def race(own, other, share=1.0):
    """The verdict, and how many folds it took."""
    folds = iter(list(zip(own, other, strict=True)))
    return is_lower(folds, own.size, share), len(own) - len(list(folds))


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


def test_a_trial_that_must_win_by_much_is_dropped_sooner():
    own, other = np.random.default_rng(0).exponential(size=(2, 300, 5, 40)).repeat(25, axis=3)
    lengths = {
        share: [race(1.1 * share * a, b, share)[1] for a, b in zip(own, other, strict=True)]
        for share in (0.996, 0.8)
    }
    assert np.mean(lengths[0.8]) < 0.7 * np.mean(lengths[0.996])


def test_a_step_down_is_foreseen_before_the_step_up_is_tried():
    events = []

    def loss(constants):
        events.append(constants["a"])
        return abs(constants["a"] - 1)

    def foresee(constants):
        events.append(f"soon {constants['a']}")

    best = descend(by_loss(loss), {"a": 2}, {"a": [1, 2, 3]}, {}, 9, foresee=foresee)
    assert (best, events) == ({"a": 1}, ["soon 1", 2, 3, 1])
