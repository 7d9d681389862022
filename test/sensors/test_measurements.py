import pickle

import numpy as np
import pytest
from camera_runs import CAMERA, POSE, filmed, fitted
from hypothesis import given
from hypothesis import strategies as st

from kbr_filter import KbrError, Measurement, Run
from kbr_filter.data.layout import Layout, Sensor
from kbr_filter.data.measurements import Observation
from kbr_filter.sensors.camera.cells import WIDTH
from kbr_filter.sensors.camera.frame import Frame
from kbr_filter.sensors.wire import as_numbers, from_numbers

LAYOUT = Layout(POSE, (CAMERA, Sensor("radio", 2)))


def observed(seed, snapshot=9):
    content = np.random.default_rng(seed).integers(0, 256, WIDTH + snapshot, np.uint8)
    frame = Frame(content[:WIDTH], content[WIDTH:] if snapshot else None)
    return Observation.of(LAYOUT, [Measurement(frame, seed), Measurement(np.array([seed, 1.0]))])


def test_a_measurement_follows_its_step_through_copies_and_runs():
    run = Run(np.zeros((3, 3)), [observed(seed) for seed in range(3)])
    for step in pickle.loads(pickle.dumps(run[1:])):
        kept = pickle.loads(pickle.dumps(step.observation.copy()))
        assert kept.measurements[0].stamp_ns == kept[0] == step.t


@given(st.integers(0, 999), st.integers(0, 50), st.integers(0, 3))
def test_a_frame_survives_an_array_topic(seed, snapshot, motion):
    sent = observed(seed, snapshot)
    numbers = np.r_[as_numbers(LAYOUT, sent), np.ones(motion)]
    received, rest = from_numbers(LAYOUT, numbers, 0)
    assert (received.tolist(), len(rest)) == (sent.tolist(), motion)
    np.testing.assert_equal(*(tuple(each.measurements[0].value) for each in (received, sent)))
    with pytest.raises(KbrError, match="holds no frame"):
        from_numbers(LAYOUT, numbers[: seed + 2], 0)


def test_a_plain_array_is_refused_where_frames_are_needed():
    run = filmed(6, 0)
    with pytest.raises(KbrError, match="keep them in a list"):
        fitted(run).filter().update(np.array(run.observations[0]))
    with pytest.raises(KbrError, match="keep them in a list"):
        fitted(Run(run.states, np.array(run.observations), t=run.t))
