"""The real logs of an IMU, fixes and ranges."""

import pytest

from benchmarks.outdoors import CASES, model_and_run, scores

MOST_METRES = {"car_outages": 1.2, "car_outages/untrained": 1.5, "berlin": 17, "uwb_walk": 0.168}


@pytest.mark.parametrize("name", MOST_METRES)
def test_it_is_accurate_and_honest(data_folder, name):
    model, run, options = model_and_run(data_folder, CASES[name])
    found = scores(model, run, CASES[name], **options)
    assert found["rmse"] <= MOST_METRES[name]
    assert found["unwarned"] <= 0.02
    assert found["false alarms"] <= 0.05
    assert found["coverage95"] >= 0.88
