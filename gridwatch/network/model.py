"""A network as immutable tables of elements, in per unit and radians.

Elements refer to buses by position in `Buses`. Buses are the user's; the solver's nodes come from
`circuit.py`, after switches have fused them. A change makes a new network that shares the untouched
tables, and with them whatever was cached for those. A network is balanced unless it has a `wiring`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from gridwatch.arrays import Bools, Complexes, Floats, Ints
from gridwatch.errors import InputError, suggestion
from gridwatch.network.controls import Controls
from gridwatch.network.derived import derived
from gridwatch.network.geography import Geography
from gridwatch.network.stored import StoredState
from gridwatch.network.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Elements:
    """Elements of one kind, a column to a field."""

    noun: ClassVar[str]
    ids: tuple[str, ...]  # the file's own identifiers
    names: tuple[str, ...]  # for people; may be empty or repeated

    def __post_init__(self) -> None:
        for column in fields(self):
            values = getattr(self, column.name)
            if len(values) != len(self.ids):
                raise ValueError(f"{self.noun}.{column.name} has {len(values)} rows, not {len(self.ids)}")
            if isinstance(values, np.ndarray):
                values.flags.writeable = False  # caches rely on it

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def positions(self) -> Mapping[str, int]:
        return {element: position for position, element in enumerate(self.ids)}

    @cached_property
    def addresses(self) -> Mapping[str, int]:
        """The names that a message may give."""
        return self.positions

    def position(self, element: str) -> int:
        if element not in self.positions:
            raise InputError(f"the network has no {self.noun} {element!r}{suggestion(element, self.ids)}")
        return self.positions[element]

    def rows_of(self, element: str) -> list[int]:
        """All that a setting for this name applies to."""
        return [self.position(element)]

    def changed(self, rows: int | list[int] | Ints, **columns: Any) -> Self:
        """A copy with new values at these rows of the named array columns; itself if none differs."""
        copies = {}
        for name, value in columns.items():
            copy = getattr(self, name).copy()
            copy[rows] = value
            if not np.array_equal(copy, getattr(self, name), equal_nan=True):
                copies[name] = copy
        return replace(self, **copies) if copies else self

    def extended(self, element: str, **row: Any) -> Self:
        """A copy with one more element."""
        if element in self.positions:
            raise InputError(f"the network already has a {self.noun} {element!r}")
        columns: dict[str, Any] = {}
        for name, value in {"ids": element, "names": "", **row}.items():
            values = getattr(self, name)
            columns[name] = (*values, value) if isinstance(values, tuple) else np.append(values, value)
        return replace(self, **columns)


@dataclass(frozen=True, eq=False)
class Buses(Elements):
    noun = "bus"
    base_kv: Floats  # 0 where the file gives none
    vm_min: Floats  # -inf for no limit
    vm_max: Floats  # +inf for no limit
    vm: Floats  # the file's voltages, a starting point; 1 and 0 where it has none
    va: Floats  # also the angle that a slack bus holds
    slack: Bools  # balances its island, given a running generator that regulates
    in_service: Bools
    internal: Bools  # made by a reader (a star point, a line's end at a switch); never reported
    area: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Branches(Elements):
    """Pi sections behind an ideal transformer, ratio·exp(j·shift) : 1, at the from end."""

    noun = "branch"
    from_bus: Ints
    to_bus: Ints
    impedance: Complexes
    from_shunt: Complexes  # on the section's side of the transformer
    to_shunt: Complexes
    ratio: Floats
    shift: Floats
    closed: Bools
    from_rating: Floats  # +inf for none
    to_rating: Floats
    from_emergency: Floats  # the rating after a contingency; the normal one where the file gives none
    to_emergency: Floats
    rated_by_current: Bools  # the ratings bound |I| rather than |S|

    def changed(self, rows: int | list[int] | Ints, **columns: Any) -> Self:
        """A new rating holds in an emergency too: the file's allowance was for the file's rating."""
        for end in ("from", "to"):
            if f"{end}_rating" in columns:
                columns.setdefault(f"{end}_emergency", columns[f"{end}_rating"])
        return super().changed(rows, **columns)

    def rated(self, element: str, rating: float) -> Self:
        """With a rating of apparent power."""
        return self.changed(
            self.rows_of(element), from_rating=rating, to_rating=rating, rated_by_current=False
        )


@dataclass(frozen=True, eq=False)
class Switches(Elements):
    """A closed switch fuses two buses. One at a branch's end joins a bus to an internal one."""

    noun = "switch"
    from_bus: Ints
    to_bus: Ints
    closed: Bools

    @classmethod
    def none(cls) -> Self:
        return cls((), (), np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool))


@dataclass(frozen=True)
class PolynomialCost:
    coefficients: tuple[float, ...]  # per hour, of output in MW, highest power first


@dataclass(frozen=True)
class PiecewiseCost:
    points: tuple[tuple[float, float], ...]  # (MW, cost per hour)


@dataclass(frozen=True, eq=False)
class Generators(Elements):
    noun = "generator"
    bus: Ints
    p: Floats
    q: Floats  # used only where it does not regulate
    p_min: Floats
    p_max: Floats  # +inf where the file gives no capacity
    p_guess: Floats  # then a size guessed from its output, or 0. It limits nothing
    q_min: Floats
    q_max: Floats
    rating: Floats  # apparent power; +inf where the file gives none
    vm_set: Floats
    regulates: Bools  # holds its bus at vm_set, within its reactive limits
    running: Bools
    kind: tuple[str, ...]  # "solar", "wind" or "other", as far as the file tells
    cost: tuple[PolynomialCost | PiecewiseCost | None, ...]

    def plant_added(self, generator: str, bus: int) -> Self:
        """With one that gives nothing by itself, and takes no share of the imbalance."""
        idle = dict.fromkeys(("p", "q", "p_min", "p_max", "p_guess"), 0.0)
        free = {"q_min": -np.inf, "q_max": np.inf, "rating": np.inf, "vm_set": 1.0, "regulates": False}
        return self.extended(generator, bus=bus, running=True, kind="other", cost=None, **idle, **free)


@dataclass(frozen=True, eq=False)
class Loads(Elements):
    noun = "load"
    bus: Ints
    power: Complexes  # consumed at 1 pu
    in_service: Bools


@dataclass(frozen=True, eq=False)
class Shunts(Elements):
    noun = "shunt"
    bus: Ints
    admittance: Complexes
    in_service: Bools


@dataclass(frozen=True)
class TapSetting:
    """A branch's columns at one position of its tap changer."""

    ratio: float
    shift: float
    impedance: complex
    from_shunt: complex
    to_shunt: complex


def tap_fault(taps: Mapping[str, Mapping[int, TapSetting]], branches: Sequence[str]) -> str | None:
    """Why these branches cannot move together to regulate a voltage, if they cannot."""
    shapes = set()
    for branch in branches:
        positions = sorted(taps.get(branch, ()))
        if len(positions) < 2 or positions[-1] - positions[0] >= len(positions):
            return f"branch {branch!r} has no unbroken range of tap positions"
        moves = np.diff([taps[branch][at].ratio for at in positions])
        if not ((moves > 1e-9).all() or (moves < -1e-9).all()):
            return f"the ratio of branch {branch!r} does not rise or fall steadily with its position"
        shapes.add((positions[0], positions[-1], moves[0] > 0))
    if len(shapes) > 1:
        return (
            f"{' and '.join(branches)} differ in their tap positions or direction, and cannot move together"
        )
    return None


@dataclass(frozen=True, eq=False)
class Network:
    source: str  # the file, for messages
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    loads: Loads
    shunts: Shunts
    switches: Switches = field(default_factory=Switches.none)
    taps: Mapping[str, Mapping[int, TapSetting]] = field(default_factory=dict)  # by branch, then position
    shunt_steps: Mapping[str, Mapping[int, complex]] = field(default_factory=dict)  # admittances, likewise
    # By branch, a bus and its set-point, where the file says that the taps move but gives no band.
    tap_targets: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    controls: Controls = field(default_factory=Controls)
    approximations: tuple[str, ...] = ()  # what the file has and the model only approximates, by element
    device_settings: tuple[object, ...] = ()  # plain data, from which the power flow builds a device each
    stored: StoredState | None = None  # the file's own solution. It describes the network as it was read
    tripped: frozenset[str] = frozenset()  # generators that a contingency took: their inputs inject nothing
    wiring: Wiring | None = None  # of a three-phase network, whose branches have no impedances of their own
    geography: Geography = field(default_factory=Geography)

    def base_ka(self, bus: int) -> float:
        """On three phases a branch is one conductor, and its bus's base voltage is to ground."""
        return self.base_mva / ((1 if self.wiring else 3**0.5) * float(self.buses.base_kv[bus]))

    def with_branch(self, branch: str, **columns: Any) -> Self:
        """For example `with_branch("7", closed=False)` or `with_branch("3", ratio=1.0125)`."""
        return self._with("branches", branch, columns)

    def q_per_p(self, generator: str) -> float:
        """Of a plant that the file holds at a power factor, and else 0."""
        own = self.wiring.plants.get(generator) if self.wiring else None
        return own.q_per_p if own else 0.0

    def with_switch(self, switch: str, closed: bool) -> Self:
        """On three phases it is a line, and its conductors follow."""
        switched = self._with("switches", switch, {"closed": closed})
        return switched.with_branch(switch, closed=closed) if self.wiring else switched

    def with_shunt(self, shunt: str, **columns: Any) -> Self:
        return self._with("shunts", shunt, columns)

    def with_generator(self, generator: str, **columns: Any) -> Self:
        return self._with("generators", generator, columns)

    def with_controls(self, controls: Controls) -> Self:
        return self if controls is self.controls else replace(self, controls=controls)

    @property
    def held(self) -> Self:
        """With its taps and switched shunts where they stand."""
        if not (self.controls.tap_changers or self.controls.switched_shunts):
            return self
        return derived(self, "held", lambda: self.with_controls(self.controls.held()))

    def tap_branch(self, name: str) -> str:
        """The branch that stands for its transformer's tap. On three phases that is one of the conductors."""
        branches = self.branches
        own = branches.ids[branches.rows_of(name)[0]]
        alike = (
            [branches.ids[row] for row in branches.rows_of(own.rpartition(".")[0])] if self.wiring else [own]
        )
        return next((branch for branch in alike if branch in self.taps), alike[0])

    def tap_position(self, branch: str) -> int:
        """The position that is nearest to the branch's ratio and shift."""
        row, settings = self.branches.position(branch), self.taps[branch]
        ratio, shift = self.branches.ratio[row], self.branches.shift[row]
        return min(settings, key=lambda at: abs(settings[at].ratio - ratio) + abs(settings[at].shift - shift))

    def tap_setting(self, branch: str) -> TapSetting:
        """The branch as it stands."""
        row = self.branches.position(branch)
        return TapSetting(*(getattr(self.branches, column.name)[row].item() for column in fields(TapSetting)))

    def with_shunt_step(self, shunt: str, step: int) -> Self:
        self.shunts.position(shunt)
        steps = self.shunt_steps.get(shunt)
        if not steps:
            raise InputError(f"shunt {shunt!r} has no steps")
        if step not in steps:
            raise InputError(f"shunt {shunt!r} has steps {min(steps)} to {max(steps)}, not {step}")
        return self.with_shunt(shunt, admittance=steps[step])

    def shunt_step(self, shunt: str) -> int:
        """The step that is nearest to the shunt's admittance."""
        admittance, steps = self.shunts.admittance[self.shunts.position(shunt)], self.shunt_steps[shunt]
        return min(steps, key=lambda at: abs(steps[at] - admittance))

    def with_tap_position(self, branch: str, position: int) -> Self:
        self.branches.position(branch)
        settings = self.taps.get(branch)
        if not settings:
            raise InputError(f"branch {branch!r} has no tap changer with positions")
        if position not in settings:
            raise InputError(
                f"branch {branch!r} has tap positions {min(settings)} to {max(settings)}, not {position}"
            )
        return self.with_branch(branch, **vars(settings[position]))

    def _with(self, name: str, element: str, columns: Mapping[str, Any]) -> Self:
        table: Elements = getattr(self, name)
        changed: Any = table.changed(table.rows_of(element), **columns)
        return self if changed is table else replace(self, **{name: changed})
