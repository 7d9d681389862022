"""The figures that the docs promise for plants, with default settings on the public data sets."""

import pytest

from benchmarks.shared_sets import PLANTS
from kbr_filter import evaluate, train

LIMITS = {"battery": 2.0, "sideslip": 0.245, "tanks": 0.75, "pendulum": 0.1}


@pytest.mark.parametrize(
    "case", [pytest.param(each, marks=[pytest.mark.slow] * (each != "tanks")) for each in LIMITS]
)
def test_it_is_accurate_and_honest(data_folder, case):
    model = train(data_folder / case / "train", **PLANTS[case], jobs=1)
    scores = evaluate(model, data_folder / case / "test", filters="kbr", jobs=1).scores["kbr"]
    assert model.update.startswith("the Kernel Bayes' Rule")
    assert scores["steps_with_truth"] == scores["steps"]
    assert scores["rmse"] <= LIMITS[case]
    assert 0.88 <= scores["coverage95"] <= 0.99
    assert scores["lost"] <= 0.05
