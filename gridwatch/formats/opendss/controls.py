"""RegControl, CapControl and InvControl, as the settings that every network has."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from gridwatch.arrays import Complexes
from gridwatch.errors import InputError
from gridwatch.formats.opendss.conversion import Plant
from gridwatch.formats.opendss.delivery import Delivery
from gridwatch.formats.opendss.engine import Engine
from gridwatch.formats.opendss.nodes import Nodes, Places
from gridwatch.network.controls import Control, Controls, SwitchedShunt, TapChanger, Unread, VoltVar
from gridwatch.network.model import TapSetting
from gridwatch.network.wiring import GROUND, FlowRule, Port, Series

_ANY_VOLTAGE = (0.0, 2.0)


def winding_voltages(engine: Engine) -> dict[str, Complexes]:
    """By RegControl, at the engine's solution. They show which way round a delta winding goes."""
    found, transformers = {}, engine.circuit.Transformers
    for name in engine.each("regcontrol"):
        winding = int(engine.number("winding"))
        transformers.Name = engine.text("transformer").removeprefix("transformer.")
        transformers.Wdg = winding
        if engine.element.Enabled:
            found[name] = np.array(transformers.WdgVoltages).view(complex)
    return found


class ControlReader:
    """A setting that is not modelled is `Unread`, and is refused for as long as its control acts."""

    def __init__(
        self, engine: Engine, nodes: Nodes, places: Places, delivery: Delivery, plants: Mapping[str, Plant]
    ) -> None:
        self._engine, self._nodes, self._places = engine, nodes, places
        self._delivery, self._plants = delivery, plants
        self.taps: dict[str, dict[int, TapSetting]] = {}
        self.flow_rules: dict[str, FlowRule] = {}
        self.notes: list[str] = []

    def read(self, windings: Mapping[str, Complexes]) -> Controls:
        engine, found, owners = self._engine, list[Control | Unread](), dict[str, str]()
        for kind in ("regcontrol", "capcontrol", "invcontrol"):
            for name in engine.each(kind):
                if not engine.element.Enabled:
                    continue
                if kind == "regcontrol":
                    own = list(self._regulator(name, windings[name]) if name in windings else ())
                else:
                    own = list(self._capacitor(name) if kind == "capcontrol" else self._inverters(name))
                for element in (element for control in own for element in control.elements):
                    whole = element.rpartition(".")[0] if kind == "regcontrol" else element
                    if owners.setdefault(whole, name) != name:
                        raise InputError(f"{whole} has two controls, {owners[whole]} and {name}")
                found += own
        controls = Controls.of(found)
        return controls if engine.controlled else controls.held()

    def _sensing(self, port: Port) -> tuple[str, float]:
        """The name of the row, and its base in volts."""
        row = self._places.row_of([port])
        return self._places.ids[row], 1000 * self._places.base[row] * float(self._nodes.kv[max(port)])

    def _node_at(self, bus: str, place: int, name: str) -> int:
        """As the engine reads a bus: the nodes that are not written count up from 1."""
        whole, *numbers = bus.split(".")
        number = numbers[place] if place < len(numbers) else str(place + 1)
        if not number.isdecimal() or int(number) not in self._nodes.buses.get(whole, {}):
            raise InputError(f"{name} senses bus {whole}.{number}, which the circuit does not have")
        return self._nodes.buses[whole][int(number)]

    def _regulator(self, name: str, volts: Complexes) -> Iterator[Control | Unread]:
        engine, number = self._engine, self._engine.number
        series = self._delivery.series[engine.named("transformer")]
        winding, tapped = int(number("winding")) - 1, int(number("tapwinding")) - 1
        phase = int(engine.text("ptphase")) - 1 if engine.text("ptphase").isdigit() else 0
        own, remote = series.nodes[winding].tolist(), engine.text("bus")
        at = np.append(self._nodes.volts, 0)[own]
        misfit = np.where(np.arange(len(own)) == phase, np.inf, np.abs(at[phase] - at - volts[phase]))
        other = len(own) - 1 - int(misfit[::-1].argmin())
        port, ratio = (own[phase], own[other]), engine.positive("ptratio")
        drop = complex(number("r"), number("x")) * ratio
        drop /= engine.positive("ctprim") if drop else 1
        if remote:
            delta = own[other] != GROUND and engine.text("ptphase").isdigit() and other < 3
            port = self._node_at(remote, phase, name), self._node_at(remote, other, name) if delta else GROUND
            ratio, drop = number("remoteptratio"), 0j
        bus, base = self._sensing(port)
        low, high = ((number("vreg") + side * number("band") / 2) * ratio / base for side in (-1, 1))
        branch, moves = self._delivery.branch_ids[series.branches[phase]], number("maxtapchange") != 0
        unmodelled = {
            "reversible=yes": engine.flag("reversible") and not remote,
            "cogen=yes": engine.flag("cogen") and not remote,
            "vlimit": number("vlimit") > 0,
            "ldc_z": number("ldc_z") != 0 and not remote,
            f"ptphase={engine.text('ptphase')}": not engine.text("ptphase").isdigit(),
            "a third winding": max(winding, tapped) > 1,
        }
        yield from _unread(name, "branch", branch, unmodelled)
        yield TapChanger((branch,), bus, (low, high), drop / (base / 1000) ** 2, moves)
        self._tap_positions(series, branch, min(tapped, 1))
        self._delivery.series[series.name] = replace(series, tapped=min(tapped, 1), regulated=min(winding, 1))

    def _tap_positions(self, series: Series, branch: str, tapped: int) -> None:
        """The engine moves a tap by whole steps from wherever it stands."""
        own = self._engine.circuit.Transformers
        own.Name = series.name.partition(".")[2]
        own.Wdg = tapped + 1
        if not (own.NumTaps > 0 and 0 < own.MinTap < own.MaxTap):
            raise InputError(f"{series.name} has a control, so it needs numtaps and 0 < mintap < maxtap")
        step = (own.MaxTap - own.MinTap) / own.NumTaps
        now = round((own.Tap - (own.MaxTap + own.MinTap) / 2) / step)
        down, up = (int(np.ceil(room / step - 1e-6)) for room in (own.Tap - own.MinTap, own.MaxTap - own.Tap))
        settings = {}
        for moved in range(-max(down, 0), max(up, 0) + 1):
            turns = float(np.clip(own.Tap + moved * step, own.MinTap, own.MaxTap)) / own.Tap if moved else 1.0
            settings[now + moved] = TapSetting(series.ratio * turns ** (-1 if tapped else 1), 0.0, 0j, 0j, 0j)
        self.taps[branch] = settings

    def _capacitor(self, name: str) -> Iterator[Control | Unread]:
        engine, number, delivery = self._engine, self._engine.number, self._delivery
        shunt, watched = engine.named("capacitor"), engine.text("element")
        if shunt not in delivery.banks:
            raise InputError(f"{name} switches a series capacitor, which is not modelled")
        kind, end = engine.text("type"), int(number("terminal")) - 1
        monitored = delivery.series.get(watched) or delivery.banks.get(watched)
        by_flow = kind in ("kvar", "current")
        phases = {key: engine.text(key) for key in ("ptphase", "ctphase")}
        pt, ct = (int(text) - 1 if text.isdigit() else 0 for text in phases.values())
        unmodelled = {
            f"type={kind}": not by_flow and kind != "voltage",
            f"element={watched}": monitored is None or (by_flow and not isinstance(monitored, Series)),
            "vbus": bool(engine.text("vbus")) and engine.flag("voltoverride"),
            **{f"{key}={text}": not text.isdigit() for key, text in phases.items()},
        }
        own = monitored.nodes[end] if monitored else delivery.banks[shunt].nodes[0]
        count = len(monitored.branches) if isinstance(monitored, Series) else len(own)
        if monitored and max(pt, ct) >= count:
            raise InputError(f"{name} senses phase {max(pt, ct) + 1} of {watched}, which has {count}")
        pt, delta = pt % count, len(delivery.banks[shunt].nodes) == 1
        bus, base = self._sensing((own[pt], own[(pt + 1) % count] if delta and count > 1 else GROUND))
        band, scale = _ANY_VOLTAGE, number("ptratio") / base
        if engine.flag("voltoverride"):
            band = number("vmin") * scale, number("vmax") * scale
        on, off = number("onsetting"), number("offsetting")
        if kind == "voltage":
            band = max(band[0], on * scale), min(band[1], off * scale)
        elif kind == "kvar" and isinstance(monitored, Series):
            self.flow_rules[shunt] = FlowRule(
                "reactive", tuple(monitored.branches), end, on / 1000, off / 1000
            )
        elif kind == "current" and isinstance(monitored, Series):
            unit = number("ctratio") * float(self._nodes.kv[own[ct]]) / 1000
            self.flow_rules[shunt] = FlowRule(
                "current", (monitored.branches[ct],), end, on * unit, off * unit
            )
        yield from _unread(name, "shunt", shunt, unmodelled | {"a third terminal": end > 1})
        yield SwitchedShunt(shunt, bus, band, by_flow=shunt in self.flow_rules)

    def _inverters(self, name: str) -> Iterator[Control]:
        engine = self._engine
        if not engine.controlled:
            return
        mode = engine.text("combimode") or engine.text("mode")
        unmodelled = {
            f"mode={mode or 'none'}": mode != "voltvar",
            "hysteresis_offset": engine.number("hysteresis_offset") != 0,
            "voltage_curvex_ref": engine.text("voltage_curvex_ref") != "rated",
            "monvoltagecalc": engine.text("monvoltagecalc") != "avg",
            "monbus": bool(engine.words("monbus")),
        }
        for each in _unread(name, "generator", "", unmodelled):
            raise InputError(f"{name}: {each.why}; disable it, and give [[volt_var]] if that will do")
        of_spare, curves = engine.text("refreactivepower") == "varaval", engine.circuit.XYCurves
        members = engine.words("derlist") or [x for x in self._plants if not x.startswith("generator.")]
        curves.Name = engine.text("vvc_curve1")
        x, y = curves.Xarray * curves.Xscale + curves.Xshift, curves.Yarray * curves.Yscale + curves.Yshift
        if len(x) < 2:
            raise InputError(f"the curve of {name} needs two points")
        if (np.diff(x) <= 0).any() or (np.diff(y) > 0).any():
            raise InputError(f"the curve of {name} must fall or stay level as the voltage rises")
        if y[0] != y[1] or y[-1] != y[-2]:  # the engine goes on along the last segments
            ends = [min(0.5, x[0] - 0.1), max(1.5, x[-1] + 0.1)]
            slopes = np.diff(y)[[0, -1]] / np.diff(x)[[0, -1]]
            beyond = y[[0, -1]] + slopes * (ends - x[[0, -1]])
            x, y = np.r_[ends[0], x, ends[1]], np.r_[beyond[0], y, beyond[1]]
        for member in (member for member in members if member in self._plants):
            yield self._curve(name, member, x, y, of_spare)

    def _curve(self, name: str, member: str, x: np.ndarray, y: np.ndarray, of_spare: bool) -> VoltVar:
        plant = self._plants[member]
        own, (least, most) = plant.connection, plant.q_range
        if any(second != GROUND for _, second in own.ports):
            raise InputError(f"{name} controls {member}, which is not phase to ground; that is not modelled")
        if of_spare and min(-least, most) < plant.rating * min(np.abs(y).max(), 1) * (1 - 1e-9):
            raise InputError(f"{name} has refreactivepower=varaval, and {member} a kvarmax below its kva")
        # The engine stops at ±1, and scales each side by its own limit.
        corners = [float(np.interp(-level, -y, x)) for level in (1, 0, -1) if y[-1] < level < y[0]]
        vm = np.unique(np.round([*x, *corners], 12))
        ratio = np.interp(vm, x, y).clip(-1, 1)
        if not of_spare:
            ratio *= np.minimum(np.where(ratio > 0, most, -least) / plant.rating, 1)
            self.notes.append(f"{member}: its active power is not cut to make room for its Q(U) curve")
        crowded = (
            not of_spare and np.hypot(np.abs(ratio).max() * plant.rating, plant.p_range[1]) > plant.rating
        )
        for setting in (*plant.cut_when_low, *plant.cut_when_full * bool(crowded)):
            cause = f"{member} has {setting}, which cuts the reactive power that {name} asks for"
            raise InputError(f"{cause}; that is not modelled")
        return VoltVar(
            member, plant.rating, tuple((vm * own.rated).tolist()), tuple(ratio.tolist()), of_spare
        )


def _unread(name: str, table: str, element: str, unmodelled: Mapping[str, bool]) -> Iterator[Unread]:
    if found := [setting for setting, given in unmodelled.items() if given]:
        yield Unread(name, table, (element,), f"{' and '.join(found)} is not modelled")
