import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests run side by side, and a thread that spins would take the core of one that works.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("SKNNQP_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SKNNQP_DATA does not name the folder of public data sets")
    return Path(folder)
