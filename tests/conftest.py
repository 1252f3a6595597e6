import logging

import pytest

from tests.support.mosquitto import Mosquitto

logging.getLogger("gridwatch.compiled").disabled = True  # it would speak in whichever test solves first


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running
