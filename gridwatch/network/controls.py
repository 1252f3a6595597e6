"""The settings of a network's controls, in per unit. The power flow builds its devices from them.

Settings name elements by identifier, and so outlive any change to those elements. A control acts only while
its equipment is in service and has supply.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from gridwatch.arrays import Floats


@dataclass(frozen=True)
class SourceError:
    """The voltage of a slack bus is anywhere this near its set-point, whatever the other sources do."""

    noun: ClassVar[str] = "source at bus"
    table: ClassVar[str] = "source"
    bus: str
    vm_error: float

    @property
    def elements(self) -> tuple[str, ...]:
        return (self.bus,)


@dataclass(frozen=True)
class VoltageDependence:
    """A load draws P·(1 − i − z + i·v + z·v²), where P is its power at 1 pu, and likewise Q.

    P includes every input that stands for the load (`Input.loads`).
    """

    noun: ClassVar[str] = "voltage-dependent load"
    table: ClassVar[str] = "load"
    load: str
    current_p: float = 0.0
    impedance_p: float = 0.0
    current_q: float = 0.0
    impedance_q: float = 0.0

    @property
    def elements(self) -> tuple[str, ...]:
        return (self.load,)


@dataclass(frozen=True)
class TapChanger:
    """Branches whose taps move together to keep a voltage in a band.

    `Network.taps` has the same consecutive positions for each, and their ratios all rise or all fall with the
    position. `Network.tap_position` is where one stands. Changers that turn out to regulate one node with
    one band move together too.
    """

    noun: ClassVar[str] = "tap changer of"
    table: ClassVar[str] = "branch"
    branches: tuple[str, ...]
    bus: str
    band: tuple[float, float]
    # Line-drop compensation: the band is for |V − compensation·I|, where I is what the branches deliver.
    compensation: complex = 0j
    automatic: bool = True  # in manual the taps stay where they are
    measured: bool = False  # the position is known. If not, it is only a place to start from
    room: tuple[float, float] | None = None  # within which a remedy may move the band, if that is configured

    @property
    def elements(self) -> tuple[str, ...]:
        return self.branches


@dataclass(frozen=True)
class SwitchedShunt:
    """A shunt that moves through its `Network.shunt_steps` to keep a voltage in a band."""

    noun: ClassVar[str] = "switched shunt"
    table: ClassVar[str] = "shunt"
    shunt: str
    bus: str
    band: tuple[float, float]
    automatic: bool = True
    measured: bool = False
    by_flow: bool = False  # it also obeys its rule in a three-phase network's `Wiring.flow_rules`

    @property
    def elements(self) -> tuple[str, ...]:
        return (self.shunt,)


@dataclass(frozen=True)
class VoltVar:
    """Q(U): a generator's reactive power follows its bus's voltage, in place of its own `q`.

    `vm` rises strictly and `q_ratio` never rises. The curve is flat beyond its ends.
    """

    noun: ClassVar[str] = "Q(U) curve of"
    table: ClassVar[str] = "generator"
    generator: str
    rated: float  # apparent power
    vm: tuple[float, ...]
    q_ratio: tuple[float, ...]
    of_spare: bool = False  # the ratio is of √(rated² − P²). Only a three-phase network's file sets this

    @property
    def elements(self) -> tuple[str, ...]:
        return (self.generator,)


@dataclass(frozen=True)
class PowerFactorCurve:
    """cos φ(P): a generator's reactive power follows its active power, in place of its own `q`.

    P includes every input that stands for the generator (`Input.generators`). `p_ratio` rises strictly, and
    the curve is flat beyond its ends. A negative `cos_phi` absorbs reactive power.
    """

    noun: ClassVar[str] = "cos φ(P) curve of"
    table: ClassVar[str] = "generator"
    generator: str
    rated: float  # active power
    p_ratio: tuple[float, ...]
    cos_phi: tuple[float, ...]

    @property
    def elements(self) -> tuple[str, ...]:
        return (self.generator,)

    @property
    def off_unity(self) -> Floats:
        """1 − |cos φ|, with its sign. This is linear between the points, and monotone."""
        return np.asarray(np.copysign(1 - np.abs(self.cos_phi), self.cos_phi))

    def tan_phi(self, p_ratio: Floats) -> Floats:
        off = np.interp(p_ratio, self.p_ratio, self.off_unity)
        return np.asarray(np.sign(off) * np.sqrt((1 - np.abs(off)) ** -2 - 1))

    def q(self, p: Floats) -> Floats:
        return np.abs(p) * self.tan_phi(p / self.rated)


@dataclass(frozen=True)
class RemoteRegulation:
    """A generator that regulates holds this bus at its `vm_set`, in place of its own."""

    noun: ClassVar[str] = "remote regulation by"
    table: ClassVar[str] = "generator"
    generator: str
    bus: str

    @property
    def elements(self) -> tuple[str, ...]:
        return (self.generator,)


Control = (
    SourceError
    | VoltageDependence
    | TapChanger
    | SwitchedShunt
    | VoltVar
    | PowerFactorCurve
    | RemoteRegulation
)


@dataclass(frozen=True)
class Unread:
    """A control that the network file names, and that cannot be followed. Another may replace it."""

    place: str
    table: str
    elements: tuple[str, ...]
    why: str


_FIELDS: dict[type, str] = {
    SourceError: "sources",
    VoltageDependence: "loads",
    TapChanger: "tap_changers",
    SwitchedShunt: "switched_shunts",
    VoltVar: "volt_var",
    PowerFactorCurve: "power_factor",
    RemoteRegulation: "remote",
    Unread: "unread",
}


@dataclass(frozen=True, eq=False)
class Controls:
    """No element has two controls. A generator with a curve does not regulate."""

    sources: tuple[SourceError, ...] = ()
    loads: tuple[VoltageDependence, ...] = ()
    tap_changers: tuple[TapChanger, ...] = ()
    switched_shunts: tuple[SwitchedShunt, ...] = ()
    volt_var: tuple[VoltVar, ...] = ()
    power_factor: tuple[PowerFactorCurve, ...] = ()
    remote: tuple[RemoteRegulation, ...] = ()
    unread: tuple[Unread, ...] = ()

    def __iter__(self) -> Iterator[Control | Unread]:
        for kind in fields(self):
            yield from getattr(self, kind.name)

    @classmethod
    def of(cls, controls: Iterable[Control | Unread]) -> Self:
        kinds: dict[str, Any] = {name: [] for name in _FIELDS.values()}
        for control in controls:
            kinds[_FIELDS[type(control)]].append(control)
        return cls(**{name: tuple(found) for name, found in kinds.items()})

    def without(self, table: str, elements: Iterable[str]) -> Self:
        """With no control of these elements. Others that shared one with them keep it."""
        gone = set(elements)

        def kept() -> Iterator[Control | Unread]:
            for control in self:
                left = tuple(name for name in control.elements if control.table != table or name not in gone)
                if left == control.elements:
                    yield control
                elif left and isinstance(control, TapChanger):
                    yield replace(control, branches=left)
                elif left and isinstance(control, Unread):
                    yield replace(control, elements=left)

        return self.of(kept()) if gone else self

    def replacing(self, controls: Sequence[Control]) -> Self:
        """With these in place of whatever controlled their elements. One that does nothing only removes."""
        kept = self
        for table in {control.table for control in controls}:
            kept = kept.without(table, (x for each in controls if each.table == table for x in each.elements))
        return self.of([*kept, *(control for control in controls if not _is_idle(control))])

    @cached_property
    def on_curves(self) -> frozenset[str]:
        """The generators whose reactive power follows a curve."""
        plants = [curve.generator for curve in self.volt_var]
        return frozenset(plants + [curve.generator for curve in self.power_factor])

    def held(self) -> Self:
        """With every tap changer and switched shunt in manual."""
        changers = tuple(replace(changer, automatic=False) for changer in self.tap_changers)
        shunts = tuple(replace(shunt, automatic=False) for shunt in self.switched_shunts)
        return replace(self, tap_changers=changers, switched_shunts=shunts)

    def stepped(self, table: str, element: str) -> TapChanger | SwitchedShunt:
        """The control of a branch or of a shunt."""
        own = self.tap_changers if table == "branch" else self.switched_shunts
        return next(control for control in own if element in control.elements)

    def with_stepped(self, table: str, element: str, **settings: Any) -> Self:
        """With new settings for that control."""
        old = self.stepped(table, element)
        new = replace(old, **settings)
        return self if new == old else self.of(new if control is old else control for control in self)

    def not_modelled(self) -> tuple[str, ...]:
        return tuple(f"{control.place}: {control.why}" for control in self.unread)


def _is_idle(control: Control) -> bool:
    if isinstance(control, VoltageDependence):
        return control == VoltageDependence(control.load)
    return isinstance(control, SourceError) and not control.vm_error
