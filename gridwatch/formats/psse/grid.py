"""A RAW file's buses, and the places where its other elements attach."""

from collections.abc import Iterable
from math import inf, radians

from gridwatch.errors import InputError
from gridwatch.formats.builder import Builder, Bus, Shunt
from gridwatch.formats.psse.batch import Batch
from gridwatch.formats.psse.record import Record
from gridwatch.formats.psse.sections import RawFile

LOAD_BUS, PLANT_BUS, SWING_BUS, ISOLATED_BUS = 1, 2, 3, 4
_PLAUSIBLE_VM = (0.1, 2.0)

# PSS/E's letter for a kind of equipment, the bus at this end, those at its other ends, and its identifier.
Terminal = tuple[str, int, tuple[int, ...], str]


class RawBuilder(Builder):
    """A *number* is a bus's in the file, and a *position* is its place in `buses`."""

    def __init__(self, raw: RawFile) -> None:
        super().__init__(raw.file, raw.header.positive("SBASE", 100))
        self.raw = raw
        self.positions: dict[int, int] = {}
        self.bus_types: dict[int, int] = {}
        self.nodes: dict[tuple[int, int], int] = {}  # positions, by bus number and node
        self.terminals: dict[Terminal, int] = {}
        self._uses: dict[str, int] = {}
        for batch in raw.batches("bus"):
            self._add_buses(batch)
        if not self.buses:
            raise InputError("the network has no buses", raw.file)

    def number(self, record: Record, name: str) -> int:
        """Of a bus that must exist. A minus sign only marks a metered end."""
        number = abs(record.whole(name, None))
        if number not in self.positions:
            raise record.error(f"{name} names bus {number}, which is not in the bus data")
        return number

    def at(self, letter: str, number: int, identifier: str, others: Iterable[int] = ()) -> int:
        """Where equipment attaches: at its node if a substation gives one, or else at its bus."""
        if not self.terminals:
            return self.positions[number]
        return self.terminals.get((letter, number, tuple(sorted(others)), identifier), self.positions[number])

    def is_isolated(self, record: Record, name: str) -> bool:
        return self.bus_types[self.number(record, name)] == ISOLATED_BUS

    def regulated(self, number: int, node: int) -> int | None:
        """The position that a control watches, if that is in service."""
        if self.bus_types.get(number, ISOLATED_BUS) == ISOLATED_BUS:
            return None
        return self.nodes.get((number, node), self.positions[number])

    def unique(self, identifier: str, record: Record) -> str:
        """Real files repeat identifiers, and each record still counts."""
        uses = self._uses[identifier] = self._uses.get(identifier, 0) + 1
        if uses == 1:
            return identifier
        renamed = self.unique(f"{identifier}_{uses}", record)
        self.approximate(
            f"{record.kind} {renamed}", "it repeats an earlier record's identifier, and both count"
        )
        return renamed

    def rating(self, record: Record, name: str) -> float:
        mva = record.limit(name, 0)
        if mva < 0:
            raise record.error(f"{name} is negative: {mva:g}")
        return mva / self.base_mva or inf

    def numbers(self, batch: Batch, name: str) -> list[int]:
        """`number` for each record."""
        values = batch.numbers(name, None)
        if all(value in self.positions for value in values):
            return list(map(int, values))
        return batch.column(self.number, name)

    def _add_buses(self, batch: Batch) -> None:
        for record, stated, name, base_kv, kind, area, vm, degrees, low, high, admittance in zip(
            batch.records, batch.column(Record.whole, "I", None), batch.column(Record.text, "NAME"),
            batch.numbers("BASKV"), batch.column(Record.code, "IDE", LOAD_BUS, range(1, 5)),
            batch.column(Record.whole, "AREA", 1), batch.numbers("VM", 1), batch.numbers("VA"),
            batch.column(Record.limit, "NVLO", 0), batch.column(Record.limit, "NVHI", 0),
            batch.pairs("GL", "BL"), strict=True,
        ):  # fmt: skip
            number, position = abs(stated), len(self.buses)
            if number in self.positions:
                raise record.error(f"bus {number} is defined twice")
            if base_kv < 0:
                raise record.error(f"BASKV is negative: {base_kv:g}")
            bus = Bus(str(number), name, base_kv, low or -inf, high or inf, 1.0, radians(degrees))
            bus.in_service, bus.area = kind != ISOLATED_BUS, str(area)
            if bus.vm_min > bus.vm_max:
                bus.vm_min, bus.vm_max = high, low
                self.approximate(f"bus {number}", "its NVHI is below its NVLO, and the two are exchanged")
            if _PLAUSIBLE_VM[0] < vm < _PLAUSIBLE_VM[1]:
                bus.vm, self.solved_voltages[position] = vm, (vm, bus.va)
            self.positions[number], self.bus_types[number] = self.add_bus(bus), kind
            if admittance:
                self.add_fixed_shunt(record, f"B{number}-SH1", position, admittance / self.base_mva, True)

    def add_fixed_shunt(self, record: Record, name: str, bus: int, admittance: complex, on: bool) -> None:
        shunt = Shunt(self.unique(name, record), "", bus, admittance, on)
        self.shunts.append(shunt)
        self.shunt_steps[shunt.id] = {0: 0j, 1: admittance}
