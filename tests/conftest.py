import os
from pathlib import Path

import pytest
import structlog

from backends import backend, cuda, stand_in  # noqa: F401

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which is not part of the project."""
    folder = Path(os.environ.get("STREAMPROC_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no public data sets in {folder}; set STREAMPROC_DATA")
    return folder


@pytest.fixture(autouse=True)
def default_logging():
    """Commands that a test calls in this process configure the log."""
    yield
    structlog.reset_defaults()
