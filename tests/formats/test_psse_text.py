"""However a RAW file is written, and in whichever version, it gives one network or a clear refusal."""

import re
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from gridwatch import InputError, load_network

SAMPLES = Path(__file__).parent / "samples"
VALLEY = (SAMPLES / "valley.raw").read_text("utf-8")


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "grid.raw").write_text(text, "utf-8")
        return load_network(tmp_path / "grid.raw")

    return read


def assert_same(network, expected):
    for name in ("buses", "branches", "generators", "loads", "shunts"):
        for column in fields(table := getattr(network, name)):
            wanted = getattr(getattr(expected, name), column.name)
            assert column.name == "names" or np.array_equal(getattr(table, column.name), wanted), column.name
    assert list(network.controls) == list(expected.controls)
    assert (network.taps, network.shunt_steps) == (expected.taps, expected.shunt_steps)


def in_version(version):
    """One grid, with nothing but bare zeros to end its sections."""
    new, newest = version >= 34, version == 35
    ratings = "40, 48, 55" + ", 7" * 9 * new
    buses = [(1, 110, 3, 0), (2, 110, 2, 0), (3, 20, 1, 4)]
    bus = (
        "{0}, 'B', {1}, {2}, 0, {3}, 5, 1, 1.01, -{0}, 1"
        if version == 30
        else "{0}, 'B', {1}, {2}, 5, 1, 1, 1.01, -{0}"
    )
    machine = f"'1', 12, 1, 9, -8, 1.02, {{}}, {'0, ' * newest}30, 0, 1, 0, 0, 1, {{}}, 100, 25, 2"
    switched = {
        30: "3, 1, 1.04, 0.98, 2, 100, ' ', 2, 3, 2",
        32: "3, 1, 0, 1, 1.04, 0.98, 2, 100, ' ', 2, 3, 2",
    }
    switched |= {31: switched[30], 35: "3, '1', 1, 0, 1, 1.04, 0.98, 2, 0, 100, ' ', 2, 1, 3, 2"}
    shunts = [switched.get(version, switched[32])]
    sections = [
        *[["GENERAL, THRSHZ=0.0001"]] * new,
        [bus.format(*each) for each in buses],
        ["3, '1', 1, 1, 1, 20, 6, 2, 1, 3, -1"],
        *[["3, '1', 1, 0, 4"]] * (version > 30),
        [f"1, {machine.format(0, 1)}", f"2, {machine.format(3, 1)}", f"2, {machine.format(0, 0)}"],
        [f"1, 2, '1', 0.01, 0.1, 0.02, {'TIE, ' * new}{ratings}, 0.001, 0.002, 0.003, 0.004, 1"],
        *[[]] * new,
        [
            *("2, 3, 0, '1', 1, 1, 1, 0, 0, 2, 'T', 1", "0, 0.2, 100"),
            f"1.025, 0, 0, {ratings}, 1, 3, {'0, ' * newest}1.1, 0.9, 1.03, 0.99, 9, 4, 0.01, 0.02",
            "1, 0",
        ],
        *[[]] * 3,
        *[shunts] * (version == 30),
        ["4, 0.9, 1.1, 0, 1.1, 0.9, 0, 0, 0, 0" if new else "4, 0.9, 1.1, 1.1, 0.9, 0, 0"],
        *[[]] * 6,
        *[shunts] * (version > 30),
    ]
    return f"0, 100, {version}\n\n\n" + "".join("\n".join([*lines, "0\n"]) for lines in sections)


@pytest.mark.parametrize("version", range(30, 36))
def test_each_version_has_its_own_columns(version, read):
    network = read(in_version(version))
    assert_same(network, read(in_version(33)))
    branches, generators, controls = network.branches, network.generators, network.controls
    assert (network.buses.area, network.buses.vm[2]) == (("5",) * 3, 1.01)
    assert (branches.to_rating.tolist(), branches.to_emergency.tolist()) == ([0.4] * 2, [0.48] * 2)
    assert branches.to_shunt[0] == pytest.approx(0.003 + 0.014j)
    assert branches.impedance[1] == pytest.approx(0.2j * 0.975)
    assert (generators.running.tolist(), generators.p_max[1], generators.rating[1]) == ([1, 1, 0], 0.25, 0.3)
    assert network.shunts.admittance.tolist() == [0.04j, 0.02j]
    assert (controls.tap_changers[0].band, controls.tap_changers[0].compensation) == (
        (0.99, 1.03),
        0.01 + 0.02j,
    )
    assert (controls.switched_shunts[0].bus, controls.switched_shunts[0].band) == ("2", (0.98, 1.04))
    assert (controls.remote[0].bus, len(network.taps["T-2-3-1"])) == ("3", 9)


@pytest.mark.parametrize("header", ["0, 100", "0 100.0 / PSS/E-30.3"])
def test_version_30_need_not_state_itself(header, read):
    assert_same(read(in_version(30).replace("0, 100, 30", header, 1)), read(in_version(30)))


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (r",(?! OST)", " "),
        (r",(?! OST)", "\t,\t"),
        ("'", '"'),
        (r"'1 '", "1"),
        ("'NORD ", "'O'NEIL / N, "),
        ("'NORD ", "'ST JOHNS' WOOD"),
        ("'NORD ", "'12'' PIPE"),
        (r"Q\n\Z", "Q\n\x1a\n"),
        ("'WORKS +'", "OLD WORKS"),
        (r"(?m)^( +\d+,.*)$", r"\1 / it's a remark, 0\n\n@! and another"),
        (r"(?m)^ +2,    3,", "2, -3,"),
        (r"0\.07000", "7.0D-2"),
        (r" / END.*", ""),
        (r"0 / END", "0 END"),
        (r"0 / END OF (TWO|VSC|FACTS).*", " '0'"),
        (r"END OF INTER-AREA TRANSFER.*", "end of area transaction cards"),
        (r"0 / END OF VSC", "0\xa0/\xa0END OF VSC"),
        (r"Q\n\Z", ""),
        (r"0 / END OF SWITCHED SHUNT(.|\n)*", "Q"),
        (r"0 / END OF (MULTI|ZONE).*\n", ""),
        (r"Valley.*\nwith.*\n", ""),
        (r",     0.000,     0.000,     0.000,     0.000,   1,1,0", ""),
        (r",1,   1,   1,    30.000", ",,,,30"),
    ],
)
def test_other_spellings(pattern, replacement, read):
    text, count = re.subn(pattern, replacement, VALLEY)
    assert count
    assert_same(read(text), read(VALLEY))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("   30,'1 ',1,   2", "947,'1 ',1,2", r"line 16 \(load data\): I names bus 947"),
        ("    2,    3,'1 '", "2,-948,'1 '", r"line 24 \(branch data\): J names bus 948"),
        ("   99,'SPARE", "30,'SPARE", "line 10 .* bus 30 is defined twice"),
        ("18.000", "1B.000", "line 13 .* PL is 1B.000"),
        ("0.09000", "nan", "line 24 .* X is nan"),
        ("0.09000", "", "line 24 .* X has no value"),
        ("   21,'2 ',0", "21,'2 ',7", "line 15 .* STATUS is 7"),
        ("   60.00,   70.00", "-60,70", "line 24 .* RATEA is negative"),
        ("0,   100.00, 33", "1, 100, 33", "line 1 .* only changes another case"),
        ("100.00, 33", "100, 29", "version 29 is not read"),
        ("100.00, 33", "100, 36", "version 36 is not read"),
        ("100.00, 33", "100, 34", "line 23 .* does not fit the file's version"),
        ("100.00, 33", "100, 31", r"line 50 \(switched shunt data\)"),
        ("0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA\n", "", "line 18: this ends the fixed shunt data"),
        ("1.00000,   0.000,   0.000,    12.00", "0 / END OF TRANSFORMER DATA\n1", "line 32: .* is cut short"),
        ("0 / END OF VSC", "\x1b[32m0 / END OF VSC", "line 42: there is a control character"),
    ],
)
def test_refusals_name_the_line(old, new, message, read):
    assert VALLEY.count(old) == 1
    with pytest.raises(InputError, match=f"grid.raw.*{message}"):
        read(VALLEY.replace(old, new))


def test_no_cut_loses_a_record_in_silence(read, caplog):
    last = VALLEY.index("0 / END OF SWITCHED SHUNT")
    for end in [*range(0, last, 41), *(match.end() for match in re.finditer("\n", VALLEY[:last]))]:
        with pytest.raises(InputError):
            read(VALLEY[:end])
    read(re.sub(" / END.*", "", VALLEY[: VALLEY.index("0 / END OF FACTS")]))
    assert "check that it is not cut short" in caplog.text


def test_records_that_slip_into_a_section_of_names_are_refused(read):
    bare = re.sub(" / END.*", "", re.sub(r"0 / END OF (MULTI).*\n", "", VALLEY))
    with pytest.raises(InputError, match=r"line 48 \(owner data\): this is no name"):
        read(bare)


def test_records_after_the_end_are_listed(read):
    assert not read(VALLEY + "0\nQ\n").approximations
    (line,) = read(VALLEY.replace("0 / END OF FACTS", "Q\n0 / END OF FACTS")).approximations
    assert line.startswith("line 51: it follows the Q")


def test_in_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "case.zip", "w") as archive:
        archive.writestr("cases/Valley.RAW", VALLEY)
    assert_same(load_network(tmp_path / "case.zip"), load_network(SAMPLES / "valley.raw"))
