import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]
# Humble's pytest 6 has no pythonpath setting.
sys.path[:0] = [str(ROOT), str(ROOT / "test" / "support")]
# Other tests have the other cores, where the helpers of the default jobs would only slow them.
os.environ["LOKY_MAX_CPU_COUNT"] = "1"


@pytest.fixture(scope="session")
def two_cores():
    """The environment of a command whose default jobs use a helper."""
    return os.environ | {"LOKY_MAX_CPU_COUNT": "2"}


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("KBR_FILTER_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the real logs are not in {folder}; set KBR_FILTER_DATA to their folder")
    return folder
