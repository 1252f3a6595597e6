import argparse

import pytest

from gridwatch.cli.table_options import add_table_options, table_options
from gridwatch.tables.options import TableOptions


def parse(line):
    parser = argparse.ArgumentParser()
    add_table_options(parser, files=("forecast", "actual"))
    return parser.parse_args(line.split())


def test_a_flag_for_one_file_overrides_the_flag_for_all():
    args = parse("--unit kw --column a=A --column b=B --actual-column b=C --actual-unit MWh --interval 15m")
    assert table_options(args, "forecast") == TableOptions({"a": "A", "b": "B"}, unit="kW", interval_s=900)
    assert table_options(args, "actual") == TableOptions({"a": "A", "b": "C"}, unit="MWh", interval_s=900)


@pytest.mark.parametrize("line", ["--unit kvar", "--timezone Mars", "--column a", "--interval 15"])
def test_a_bad_flag_is_bad_input(line):
    with pytest.raises(SystemExit, match="2"):
        parse(line)
