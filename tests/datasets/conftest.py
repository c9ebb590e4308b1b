import pytest
import structlog
from structlog.testing import capture_logs


@pytest.fixture
def logged():
    """What is logged during the test."""
    structlog.reset_defaults()
    with capture_logs() as entries:
        yield entries
