"""What a three-phase network has besides its tables: nodes, and the equipment between them.

A *node* is one conductor at one bus, and -1 is ground. A *port* is a pair of nodes. Voltages are in per unit
of their bus's line-to-neutral base, and powers are by conductor. The tables say how the equipment stands now.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from gridwatch.arrays import Complexes, Floats, Ints

GROUND = -1
Port = tuple[int, int]
Piece = tuple[float, float, float, float]  # c0 + c1·x + c2·x^α, as (c0, c1, c2, α)


@dataclass(frozen=True)
class Law:
    """Power over its rated value, as a function of x: the voltage over its rated value."""

    edges: tuple[float, ...]
    pieces: tuple[Piece, ...]  # one more than the edges. An edge belongs to the piece below it
    floor: float = 0.0  # below this x the equipment does something else, which is not modelled

    @classmethod
    def polynomial(cls, constant: float, linear: float, square: float) -> "Law":
        return cls((), ((constant, linear, square, 2.0),))

    def at(self, x: float) -> float:
        constant, linear, factor, exponent = self.pieces[sum(x > edge for edge in self.edges)]
        return float(constant + linear * x + factor * x**exponent)


CONSTANT_POWER, CONSTANT_IMPEDANCE = Law.polynomial(1, 0, 0), Law.polynomial(0, 0, 1)


@dataclass(frozen=True)
class Connection:
    """Of a load or a plant, whose power is shared evenly among its ports."""

    ports: tuple[Port, ...]
    rated: float  # the voltage across each
    p_law: Law = CONSTANT_POWER
    q_law: Law = CONSTANT_POWER
    power: complex = 0j  # as the script leaves it
    q_per_p: float = 0.0  # of a plant that holds its power factor


class FixedPower(NamedTuple):
    """What an element draws at one port, whatever the voltage."""

    name: str
    port: Port
    drawn: complex


@dataclass(frozen=True, eq=False)
class Equipment:
    """The currents into its conductors are `admittance` times their voltages, terminal by terminal."""

    name: str
    nodes: Ints  # a row for each terminal
    admittance: Complexes


@dataclass(frozen=True, eq=False)
class Series(Equipment):
    """A line or a transformer, with every conductor closed. Each of its first conductors is a branch."""

    branches: range
    opens_at: tuple[int, ...]  # the terminals at which an open conductor is parted
    tapped: int | None = None  # of a transformer, the terminal whose turns change
    ratio: float = 1.0  # at which `admittance` holds
    taps: tuple[float, ...] = ()  # by terminal, likewise
    regulated: int = 1  # the terminal on whose side a remote bus lies


@dataclass(frozen=True, eq=False)
class Bank(Equipment):
    """A shunt. Its admittance scales with that in the table."""

    susceptance: float  # in the table, at which `admittance` holds
    shares: tuple[float, ...] = ()  # of a capacitor: how much of it is on at each step, from 0


@dataclass(frozen=True, eq=False)
class Source(Equipment):
    emf: Complexes  # behind its admittance, by conductor, for a set-point of 1 pu


@dataclass(frozen=True)
class FlowRule:
    """A capacitor that also switches on above one flow, and off below another."""

    kind: Literal["reactive", "current"]
    branches: tuple[int, ...]  # the flow is their sum
    end: int
    on: float
    off: float


@dataclass(frozen=True, eq=False)
class Wiring:
    node_names: tuple[str, ...]
    node_kv: Floats
    solution: Complexes  # by node, of the script as OpenDSS solves it
    # By row of the buses.
    ports: tuple[tuple[Port, ...], ...]  # at which power enters there, if it may
    own_ports: Mapping[int, Port]  # but for a whole bus, the one whose voltage it stands for
    port_base: Floats  # the voltage across a port that is 1 pu for that row
    site: Ints  # the row of the whole bus
    sequences: Mapping[int, tuple[int, int, int]]  # of a whole bus, its three phases in order of rotation

    series: tuple[Series, ...]
    banks: Mapping[str, Bank]
    sources: Mapping[str, Source]  # by generator
    loads: Mapping[str, Connection]
    plants: Mapping[str, Connection]
    flow_rules: Mapping[str, FlowRule]  # by shunt
    script: tuple[str, ...]  # the commands that build it in OpenDSS
    files: frozenset[Path]  # that were read for it

    @cached_property
    def bases(self) -> Mapping[Port, float]:
        """`port_base` by port, either way round."""
        own = ((port, float(self.port_base[row])) for row, port in self.own_ports.items())
        return {each: base for port, base in own for each in (port, (port[1], port[0]))}
