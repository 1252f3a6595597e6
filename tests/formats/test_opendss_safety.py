"""No command in a script writes a file, starts a program or loads a library."""

import shutil
from contextlib import suppress
from pathlib import Path

import pytest
from numpy.linalg import _umath_linalg

from gridwatch import InputError, load_network
from gridwatch.formats.opendss import reader
from gridwatch.formats.opendss.vocabulary import PROPERTIES, words_of
from tests.support.data import library
from tests.support.opendss import OpenDss

dss = library("dss")

CIRCUIT = """New Circuit.c basekv=12.47
New Line.l bus1=sourcebus bus2=b
New Generator.g bus1=b kw=10
Set VoltageBases=[12.47]
CalcVoltageBases
"""
WRITERS = [
    "New Loadshape.s npts=2 mult=[1 2] action=dblsave", "New Loadshape.s npts=2 mult=[1 2] act=s",
    "New Loadshape.s 2 1 [1 2] [0 1] 1 1\n~ action=normalize action=d",
    "New Tshape.t npts=1 temp=[1] action=dblsave", "New Priceshape.p npts=1 price=[1] action=sngsave",
    "Edit Generator.g debugtrace=yes", "Generator.g.debug=y", "BatchEdit Generator..* debugtrace=yes",
    "New Monitor.m element=line.l action=save", "New Energymeter.m element=line.l action=zonedump",
    "Set demandinterval=yes diverbose=yes mode=daily number=1\nSolve\nCloseDI",
    "Solve mode=harmonics", "Solve mode=autoadd", "Solve log=yes tracecontrol=yes recorder=yes querylog=yes",
    "expo v {out}", "var @do=export\n@do voltages {out}", '"export" voltages {out}',
    "(export) voltages {out}",
    "Edit Line.l length=1\rexport voltages {out}", 'Edit "Line.l\x0bexport voltages {out}" length=1',
    "Set datapath={out}", "Set editor={program}\nShow voltages\nFileEdit {script}\nDump", "dos {program}",
]  # fmt: skip
LOADERS = [
    "Edit Generator.g usermodel={library}", "Generator.g.shaftm={library}",
    "Edit Generator.g d=1 {library}",
    "BatchEdit Generator..* USERM={library}", "Select Generator.g\n~ usermodel={library}",
    "New PVSystem.p bus1=b usermodel={library}", "New Storage.s bus1=b dynadll={library}",
    "New Storage.s bus1=b usermodel={library}", "New CapControl.c usermodel={library}",
]  # fmt: skip


class Folder:
    """It holds all that the scripts name."""

    def __init__(self, path):
        self.path, self.script = path, path / "master.dss"
        self.names = {name: path / name for name in ("out", "program", "library")} | {"script": self.script}
        self.names["program"].write_text(f"#!/bin/sh\ntouch {path / 'ran'}\n")
        self.names["program"].chmod(0o755)
        shutil.copy(_umath_linalg.__file__, self.names["library"])

    def write(self, lines):
        self.script.write_text(CIRCUIT + "Solve\n" + lines.format(**self.names) + "\nSolve\n", newline="")

    @property
    def is_untouched(self):
        return {path.name for path in self.path.iterdir()} == {"master.dss", "program", "library"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    return Folder(tmp_path)


def test_the_engine_alone_would_write(folder):
    folder.write("expo v {out}")
    OpenDss(folder.script)
    assert not folder.is_untouched


def test_a_reading_leaves_the_working_directory_alone(folder, monkeypatch):
    monkeypatch.setattr(dss.DSS, "AllowChangeDir", True)
    folder.write("")
    load_network(folder.script)
    assert Path.cwd() == folder.path and dss.DSS.AllowChangeDir


def test_no_command_or_option_of_the_engine_leaves_a_trace(folder):
    known = dss.DSS.Executive
    commands = [known.Command(n + 1) for n in range(known.NumCommands)]
    options = [known.Option(n + 1) for n in range(known.NumOptions)]
    assert {"doscmd", "export", "editor", "recorder"} <= {name.lower() for name in (*commands, *options)}
    lines = [f"{name} {'{program}' if name == 'DOScmd' else 'voltages {out}'}" for name in commands]
    read = 0
    for line in [*lines, *(f"Set {name}=yes" for name in options), *WRITERS]:
        folder.write(line)
        with suppress(InputError):
            read += bool(load_network(folder.script))
        assert folder.is_untouched, line
    assert read > 150 and Path.cwd() == folder.path


@pytest.mark.parametrize("line", LOADERS)
def test_a_library_is_refused_before_the_engine_hears_of_anything(folder, monkeypatch, line):
    said = []
    monkeypatch.setattr(reader, "run_apart", lambda *request: said.append(request))
    folder.write(line)
    with pytest.raises(InputError, match=r"line \d+: the property \w+ would load a library"):
        load_network(folder.script)
    assert said == []


def test_each_class_has_the_engines_properties_in_its_order():
    """Else a short name, or a value without a name, would mean one thing to us and another to the engine."""
    context = dss.DSS.NewContext()
    context.Text.Command = "new circuit.c"
    for kind, listing in PROPERTIES.items():
        with suppress(dss.DSSException):  # a control misses its element, but is made
            context.Text.Command = f"new {kind}.x"
        theirs = [name.lower() for name in context.ActiveCircuit.ActiveDSSElement.AllPropertyNames]
        assert [word.name for word in words_of(listing)] == theirs, kind
