import numpy as np
import pytest

from gridwatch import load_network
from gridwatch.formats.builder import Branch, Builder, Bus
from gridwatch.formats.matpower.writer import matpower_text

CASE = """function mpc = rated
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 30 5 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 99 0];
mpc.branch = [
  1 2 0.01 0.1 0 50 60 70 0 0 1;
  1 2 0.01 0.1 0 50  0 70 0 0 1;
  1 2 0.01 0.1 0  0 40  0 0 0 1;
  1 2 0.01 0.1 0  0  0  0 0 0 1;
];
"""


@pytest.fixture
def network(tmp_path):
    (tmp_path / "rated.m").write_text(CASE)
    return load_network(tmp_path / "rated.m")


def test_rate_b_is_the_emergency_rating_and_is_written_back(network, tmp_path):
    (tmp_path / "again.m").write_text(matpower_text(network, "again"))
    for branches in (network.branches, load_network(tmp_path / "again.m").branches):
        assert branches.from_emergency.tolist() == branches.to_emergency.tolist() == [0.6, 0.5, 0.4, np.inf]


def test_a_rating_set_by_the_user_holds_in_an_emergency_too(network):
    derated = network.with_branch("1", from_rating=0.2, to_rating=0.3).branches
    assert (derated.from_emergency[0], derated.to_emergency[0]) == (0.2, 0.3)
    assert network.with_branch("1", closed=False).branches.from_emergency[0] == 0.6


def test_an_end_without_an_emergency_rating_keeps_its_normal_one(tmp_path):
    grid = Builder(tmp_path, 100)
    ends = grid.add_bus(Bus("a", "", 110)), grid.add_bus(Bus("b", "", 110))
    grid.branches.append(Branch("ab", "", *ends, 0.1j, from_rating=1, to_rating=2, from_emergency=1.5))
    branches = grid.network().branches
    assert (branches.from_emergency[0], branches.to_emergency[0]) == (1.5, 2)
