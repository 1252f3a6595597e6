import logging

import pytest


@pytest.fixture
def told(caplog):
    """The lines that say how each table was read."""
    caplog.set_level(logging.INFO, "gridwatch")
    return lambda: [record.getMessage() for record in caplog.records if record.levelno == logging.INFO]
