"""CGMES, UCTE, XIIDM and RAWX, imported by pypowsybl and read from its grid model (IIDM)."""

from pathlib import Path

from gridwatch.formats.powsybl import balance, branches, controls, injections, unmodelled
from gridwatch.formats.powsybl.document import read_document
from gridwatch.formats.powsybl.grid import IidmBuilder
from gridwatch.network.model import Network


def read_powsybl(file: Path, sources: dict[str, bytes]) -> Network:
    document = read_document(file, sources)
    unmodelled.refuse_dc_grids(document)
    grid = IidmBuilder(document)
    branches.add_branches(grid)
    injections.add_injections(grid)
    balance.choose_references(grid)
    unmodelled.report(grid)
    controls.add_controls(grid)
    return grid.network()
