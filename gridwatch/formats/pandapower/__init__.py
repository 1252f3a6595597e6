"""pandapower JSON, read with the element models of pandapower's balanced power flow."""

from pathlib import Path

from gridwatch.formats.pandapower import branches, controllers, geodata, injections, transformers, unmodelled
from gridwatch.formats.pandapower.document import read_document
from gridwatch.formats.pandapower.grid import NetBuilder
from gridwatch.network.model import Network


def read_pandapower(file: Path) -> Network:
    grid = NetBuilder(read_document(file))
    unmodelled.account_for(grid)
    branches.add_branches(grid)
    transformers.add_transformers(grid)
    grid.require_switches_placed()
    injections.add_injections(grid)
    controllers.add_controllers(grid)
    geodata.add_points(grid)
    return grid.network()
