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


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("KBR_FILTER_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the real logs are not in {folder}; set KBR_FILTER_DATA to their folder")
    return folder
