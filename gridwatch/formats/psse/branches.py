"""Lines, and the switching devices between buses."""

from collections.abc import Iterator
from math import inf

from gridwatch.formats.builder import Branch, Switch
from gridwatch.formats.psse.batch import Batch
from gridwatch.formats.psse.grid import RawBuilder
from gridwatch.formats.psse.record import Record

_NO_IMPEDANCE = 1e-4  # up to which PSS/E fuses the two buses


def add_branches(grid: RawBuilder) -> None:
    for batch in grid.raw.batches("branch"):
        for line, r, x, charging, at_from, at_to, closed in zip(
            _branches(grid, batch, "L"), batch.numbers("R"), batch.numbers("X", None), batch.numbers("B"),
            batch.pairs("GI", "BI"), batch.pairs("GJ", "BJ"), batch.column(Record.status, "ST"), strict=True,
        ):  # fmt: skip
            line.impedance, line.closed = complex(r, x), closed
            line.from_shunt, line.to_shunt = at_from + 0.5j * charging, at_to + 0.5j * charging
            grid.branches.append(line)
    for batch in grid.raw.batches("switching device"):
        for device, record in zip(_branches(grid, batch, "Sw"), batch.records, strict=True):
            device.impedance = 1j * record.number("X", _NO_IMPEDANCE)
            closed = bool(record.code("STAT", 1, (0, 1, 2)))  # 2 is stuck closed
            if min(device.from_rating, device.from_emergency) < inf or abs(device.impedance) > _NO_IMPEDANCE:
                # Only a branch has a flow to watch.
                device.from_bus = grid.add_switch_at(device.from_bus, device.id, device.name, closed)
                grid.branches.append(device)
            else:
                grid.switches.append(Switch(device.id, device.name, device.from_bus, device.to_bus, closed))


def _branches(grid: RawBuilder, batch: Batch, prefix: str) -> Iterator[Branch]:
    """With their ends and ratings, and no impedance yet."""
    by_current, buses, positions = grid.raw.header.number("NXFRAT") > 0, grid.buses, grid.positions
    for record, name, first, second, circuit, normal, emergency in zip(
        batch.records, batch.column(Record.landmark, "NAME"), grid.numbers(batch, "I"),
        grid.numbers(batch, "J"), batch.column(Record.identifier, "CKT"), batch.column(grid.rating, "RATEA"),
        batch.column(grid.rating, "RATEB"), strict=True,
    ):  # fmt: skip
        yield Branch(
            grid.unique(f"{prefix}-{first}-{second}-{circuit}", record),
            name or f"{buses[positions[first]].name}_{buses[positions[second]].name}_{circuit}",
            grid.at("B", first, circuit, (second,)),
            grid.at("B", second, circuit, (first,)),
            0j,
            from_rating=normal,
            to_rating=normal,
            from_emergency=emergency,
            to_emergency=emergency,
            rated_by_current=by_current,
        )
