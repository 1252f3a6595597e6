"""PSS/E RAW, CGMES, UCTE and XIIDM, imported by pypowsybl and read from its grid model (IIDM)."""

from pathlib import Path

from gridwatch.formats.powsybl import balance, branches, controls, injections, raw, unmodelled
from gridwatch.formats.powsybl.document import read_document
from gridwatch.formats.powsybl.grid import IidmBuilder
from gridwatch.network.model import Network


def read_powsybl(file: Path, form: str) -> Network:
    """`form` is a format's usual suffix, "zip", or "cgmes" for a folder or one CIM file."""
    document = read_document(file, form)
    unmodelled.refuse_dc_grids(document)
    grid = IidmBuilder(document)
    branches.add_branches(grid)
    injections.add_injections(grid)
    balance.choose_references(grid)
    unmodelled.report(grid)
    if document.raw_text:
        raw.complete(grid, document.raw_text)
    controls.add_controls(grid, raw.tidy if document.raw_text else str)
    return grid.network()
