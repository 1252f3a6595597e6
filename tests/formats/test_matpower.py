"""Reading MATPOWER files as they really are."""

import numpy as np
import pytest

import gridwatch
from gridwatch.formats.matpower.statements import interpret
from tests.support.data import matpower_case
from tests.support.networks import case_text, chain

TEXT = case_text(chain())


def load(tmp_path, text):
    path = tmp_path / "grid.m"
    path.write_text(text)
    return gridwatch.load_network(path)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [1 -2, 3 - 1, 4-1, (1) (2)];", [[1, -2, 2, 3, 1, 2]]),
        ("x = [1 2 ... more\n 3; 4 5 6 % note ]\n%7 8 9\n];", [[1, 2, 3], [4, 5, 6]]),
        ("x = -2^2 + 2^-1 * 4 / 8;", [[-3.75]]),
        ("x = [135/sqrt(9) Inf -Inf 1d2 .5 5.];", [[45, np.inf, -np.inf, 100, 0.5, 5]]),
        ("x = [1 2; 3 4]; x(:, end) = x(:, 1) ./ 2;", [[1, 0.5], [3, 1.5]]),
        ("x = [1 2; 3 4]; x(x(:, 1) > 2, 1:2) = 0;", [[1, 2], [0, 0]]),
        ("x = [1 2]; x = [x; 2 * x]';", [[1, 2], [2, 4]]),
        ("clc; x = [ones(1, 2) zeros(1, size([1 2 3], 2) - 2)];", [[1, 1, 0]]),
        ("x = [1 2; 3 4]; x(end + 1, :) = [5 6]; x(1, :) = [];", [[3, 4], [5, 6]]),
        ("y = [7 8 9]; x = y'; x(2) = y(end);", [[7], [9], [9]]),
        ("x = 1;\n%{\nx = 2;\n%}\n", [[1]]),
        ("if 0\n x = rand(y(end));\n if 1, x = 3; end\nelseif 1\n x = 4;\nelse\n x = 5;\nend", [[4]]),
        ("define_constants; x = [PD BR_STATUS ANGMIN APF];", [[3, 11, 12, 21]]),
        ("x = 1; n = {'a % b'; 'it''s'}; return\nx = 2;", [[1]]),
    ],
)
def test_matlab_means_what_it_means_in_matlab(source, expected):
    np.testing.assert_array_equal(interpret(source, "f.m").values["x"], expected)


@pytest.mark.parametrize(("case", "load_mw"), [("case33bw", 3.715), ("case141", 11.944625)])
def test_unit_conversions_after_the_tables(case, load_mw):
    grid = gridwatch.load_network(matpower_case(case))
    assert grid.loads.power.real.sum() * grid.base_mva == pytest.approx(load_mw)


def test_a_source_pinned_by_equal_limits_is_no_alarm():
    assert gridwatch.bound(gridwatch.load_network(matpower_case("case33bw"))).verdict == "safe"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "mpc.gen = [",
            "system('touch x');\nmpc.gen = [",
            r"line 10: cannot interpret the statement .system",
        ),
        ("mpc.gen = [", "mpc = scale_load(2, mpc);\nmpc.gen = [", r"line 10: 'scale_load' is not"),
        ("mpc.gen = [", "for k = 1:3\nend\nmpc.gen = [", r"line 10: cannot interpret"),
        ("mpc.gen = [", "mpc.bus(9, 3) = 1;\nmpc.gen = [", r"line 10: the index 9 is not within 1 to 4"),
        ("\t3\t1\t0.1\t0.03", "\t3\t1\t0.1", r"line 7: this row has 12 values"),
        ("\t3\t1\t0.1", "\t3\t1\tabc", r"line 7: 'abc' is not a number"),
        ("\t3\t1\t0.1", "\t3\t1\tNaN", r"line 7, bus row 3: PD = nan"),
        ("\t3\t1\t0.1", "\t2\t1\t0.1", r"line 7, bus row 3: BUS_I = 2 is used by an earlier row"),
        ("\t3\t4\t0.02", "\t3\t99\t0.02", r"line 16, branch row 3: T_BUS = 99 is not in the bus table"),
        ("\t3\t4\t0.02\t0.02", "\t3\t4\t0\t0", r"branch row 3: .* needs an impedance"),
        ("\t1\t3\t0.0", "\t1\t1\t0.0", r"no bus is a reference"),
        ("];\nmpc.gen", "mpc.gen", r"line 4: this table has no closing"),
        ("mpc.gen = [", "mpc = struct();\nmpc.gen = [", r"does not set mpc.baseMVA"),
        ("mpc.baseMVA = 1.0;", "x = 1:-Inf;", r"line 3: the range is too long"),
        ("mpc.baseMVA = 1.0;", "mpc.baseMVA = 1e-320;", r"mpc.baseMVA: must be one positive number"),
        ("\t3\t1\t0.1", "\t3\t1\t1e308", r"line 7, bus row 3: PD = 1e\+308 is not a usable number"),
        ("mpc.baseMVA = 1.0;", "", r"does not set mpc.baseMVA"),
        ("mpc.baseMVA = 1.0;", "x = " + "(" * 2000, r"nested too deeply"),
    ],
)
def test_a_broken_file_names_the_place_and_the_cause(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(gridwatch.InputError, match=rf"grid\.m: .*{message}"):
        load(tmp_path, TEXT.replace(old, new))


def test_no_cut_or_damaged_file_crashes(tmp_path):
    rng = np.random.default_rng(0)
    text = TEXT + "define_constants;\nif 1\nmpc.bus(:, [PD QD]) = mpc.bus(:, [PD, QD]) / 2^1;\nend\n"
    refused = 0
    for cut in rng.integers(0, len(text), 400):
        tail = rng.choice(list("[](){}';:=,.-^*x\n")) + text[cut + 1 :] if cut % 3 else ""
        try:
            load(tmp_path, text[:cut] + tail)
        except gridwatch.InputError:
            refused += 1
    assert refused > 250


def test_a_dc_line_is_reported_and_carries_its_schedule(tmp_path):
    grid = load(tmp_path, TEXT + "mpc.dcline = [1 4 1 0.3 0.3 0 0 1 1 -1 1 -1 1 -1 1 0 0];\n")
    result = gridwatch.bound(grid)
    assert "DC line 1" in result.assumptions[0]
    assert result.quantity("p_from_mw", "3").nominal == pytest.approx(-0.2, abs=0.01)
