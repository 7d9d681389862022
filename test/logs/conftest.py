import numpy as np
import pytest

from kbr_filter.logs.reader import plan_layout, read_runs
from kbr_filter.messages.specs import Selection


@pytest.fixture
def load():
    """Read a log as training does: its layout, and its steps as one run."""

    def read(path, state, *observations, features=None, **more):
        layout = plan_layout([path], Selection(state, observations, **more), features)
        (recording,) = read_runs(path, layout, features)
        assert np.isfinite(recording.run.t).all()
        return layout, recording.run

    return read
