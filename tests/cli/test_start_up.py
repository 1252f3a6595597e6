"""What a command does before it answers."""

import os
import subprocess
import sys

from gridwatch.cli.main import main
from tests.support.data import ROOT

BOUND = ["bound", str(ROOT / "config/networks/feeder.m"), "--injections", str(ROOT / "config/injections.csv")]


def test_a_first_bound_says_that_it_is_compiling_before_the_wait(tmp_path):
    command, fresh = [sys.executable, "-m", "gridwatch", *BOUND], {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen(
        command, env=os.environ | fresh, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as running:
        said = next((line for line in running.stderr if "compiling" in line), "")
        running.kill()
        assert running.stdout.read() == ""
    assert "compiling the numerical kernels, which takes some seconds" in said


def test_a_later_bound_does_not_say_so_and_imports_no_library_that_it_can_do_without():
    assert main(BOUND) == 3
    command = [sys.executable, "-X", "importtime", "-m", "gridwatch", *BOUND]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert "AT_RISK" in done.stdout
    assert "compiling" not in done.stderr
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numba" in imported
    assert imported.isdisjoint(
        ["pydantic", "scipy.optimize", "scipy.stats", "cvxpy", "matplotlib", "openpyxl"]
    )


LOAD_ALL = """
import sys
from importlib import import_module
from numba.core.dispatcher import Dispatcher

found = [each for name in sys.argv[1:] for each in vars(import_module(name)).values()]
for kernel in {each for each in found if isinstance(each, Dispatcher)}:
    for key in kernel._cache._cache_file._load_index():
        print(bool(kernel._cache.load_overload(key[0], kernel.targetctx)))
"""


def test_every_cached_kernel_loads_without_numbas_compiler():
    """One that lacked a symbol would end the process."""
    assert main(BOUND) == 3
    files = [path for path in (ROOT / "gridwatch").rglob("*.py") if b"kernel\ndef " in path.read_bytes()]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in files]
    done = subprocess.run(
        [sys.executable, "-c", LOAD_ALL, *modules], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("True") > 20
