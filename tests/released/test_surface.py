"""No released flag, configuration key, JSON key, column, route, topic or metric may disappear."""

from tests.released import surface
from tests.support.data import library


def released(*kinds):
    lines = {line for line in surface.RELEASED.read_text().splitlines() if line.split()[0] in kinds}
    assert {line.split()[0] for line in lines} == set(kinds)
    return lines


def test_flags_configuration_keys_and_python_names():
    assert released("flag", "configuration", "python") - set(surface.declared()) == set()


def test_what_the_commands_print_and_write(tmp_path):
    library("casadi")
    assert released("json", "csv") - set(surface.printed(tmp_path)) == set()


def test_routes_topics_and_metrics(tmp_path):
    assert released("route", "topic", "metric") - set(surface.served(tmp_path)) == set()
