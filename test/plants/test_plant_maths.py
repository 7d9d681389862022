"""Seeded checks of a plant's parts against plain references."""

import numpy as np
import pytest
from heaters import heater_model

from kbr_filter.filters.paper.factorised import Factorised, rule_on_errors
from kbr_filter.filters.plant.chart import Chart
from kbr_filter.filters.plant.memory import stage_matrices
from kbr_filter.filters.plant.regression import KernelMeans
from kbr_filter.inference.spaces import StateSpace
from kbr_filter.training.plant.recall import plain_memory, stage_gains


@pytest.mark.parametrize("seed", range(5))
def test_slopes_are_derivatives(seed):
    normal = np.random.default_rng(seed).normal
    means = KernelMeans(normal(size=(3, 5, 4)) / 3, normal(size=(3, 7, 4)), normal(size=(3, 13, 2)))
    point, nudges = normal(size=5), 1e-6 * np.eye(5)
    expected = (means.values(point + nudges) - means.values(point - nudges)) / 2e-6
    np.testing.assert_allclose(
        means.values_and_slopes(point)[1], expected.swapaxes(0, 1), atol=1e-6
    )


@pytest.mark.parametrize("length", [0, 3, 192])
def test_both_forms_of_the_stages_agree_and_their_number_is_fixed(length):
    values, gains = np.random.default_rng(length).normal(size=(50, 2)), stage_gains(length, 2)
    (carry, feed), memory = stage_matrices(gains, 2), plain_memory(values, gains)
    np.testing.assert_allclose(memory[:-1] @ carry.T + values[1:] @ feed.T, memory[1:], atol=1e-12)
    assert len(gains) == 8 * bool(length)


def test_a_batch_of_memories_is_each_by_itself():
    memory, generator = heater_model().kbr.reader.memory, np.random.default_rng(0)
    values = np.cumsum(generator.normal(0, 0.01, (120, 3, 2)), axis=0)
    values[generator.random(values.shape) < 0.1] = np.nan
    together, alone = None, [None] * 3
    for row in values:
        together = memory.after(together, row)
        alone = [memory.after(*each) for each in zip(alone, row, strict=True)]
    np.testing.assert_allclose(together.mean, [each.mean for each in alone], atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_chart_gives_back_the_gaussian(seed):
    generator = np.random.default_rng(seed)
    space = StateSpace(("turn", "level", "qx", "qy", "qz", "qw"), ("turn",))
    chart = Chart(space, np.array([0.7, 30.0, 0.2, 0.2, 0.2]), generator.normal(size=12))
    state, root = space.normalise(generator.normal(size=6)), generator.normal(size=(5, 5))
    found, covariance = chart.moments(*chart.embedded(state, root @ root.T))
    np.testing.assert_allclose(space.minus(found, state), 0, atol=1e-9)
    np.testing.assert_allclose(covariance, root @ root.T, atol=1e-9)


@pytest.mark.parametrize("formula", ["paper", "weighted"])
def test_on_gaussian_errors_the_rule_comes_near_the_exact_posterior(formula):
    generator = np.random.default_rng(0)
    rule = Factorised(rule_on_errors(formula, {}, generator.normal(size=(9000, 1))))
    shares, misses = 1 / (1 + np.exp(generator.uniform(-12, 12, 200))), generator.normal(0, 2, 200)
    means, lost = rule.posterior(shares, misses)
    np.testing.assert_allclose(means / shares**0.5, misses, rtol=0.2, atol=0.02)
    np.testing.assert_allclose(lost, shares, rtol=0.15)


def test_on_heavy_tails_the_rule_heeds_a_far_reading_less():
    rule = Factorised(
        rule_on_errors("paper", {}, np.random.default_rng(0).standard_t(2, (9000, 1)))
    )
    near, far = rule.posterior(np.full(2, 0.1), np.array([0.3, 2.0]))[0] / [0.3, 2.0]
    assert far < 0.7 * near
