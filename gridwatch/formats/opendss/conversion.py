"""Loads, generators, PV systems and storage: their ports, and how their power follows the voltage."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gridwatch.errors import InputError
from gridwatch.formats.opendss.engine import INVERTERS, Engine
from gridwatch.formats.opendss.nodes import Nodes, Places
from gridwatch.network.model import Generators, Loads
from gridwatch.network.wiring import CONSTANT_IMPEDANCE, GROUND, Connection, Law, Piece, Port

PLANTS = ("generator", *INVERTERS)

_SQUARE: Piece = (0, 0, 1, 2)
_ABOVE_CUT_OFF = 0.04  # the engine's cut-off is a smooth step, which is 1 to the last digit from here up
_FIXED, _EXEMPT = 1, 2


@lru_cache(maxsize=256)
def load_laws(model: int, edges: tuple[float, float, float], shape: tuple[float, ...]) -> tuple[Law, Law]:
    """For P and for Q. `edges` are vlowpu, vminpu and vmaxpu; `shape` is ZIPV, or the CVR exponents."""
    low, least, most = edges

    def outer(middle: Piece, at_least: float, at_most: float, floor: float = 0.0) -> Law:
        """Below vminpu the current falls in a straight line, and above vmaxpu the impedance stays."""
        slope = (at_least / least - low) / (least - low) if least > low else 0.0
        below: Piece = (0, low * (1 - slope), slope, 2)
        pieces = (_SQUARE, below, middle, (0, 0, at_most / most**2, 2))
        return Law((low, max(low, least), most), pieces, floor)

    def mixed(z: float, i: float, p: float, floor: float = 0.0) -> Law:
        return outer((p, i, z, 2), z * least**2 + i * least + p, z * most**2 + i * most + p, floor)

    power = mixed(0, 0, 1)
    if model in (6, 7):  # these skip the straight line, and have the rated reactance outside the limits
        ends: list[Piece] = [(0, 0, max(x, 1e-9) ** -2, 2) for x in (least, most)]
        active = Law(power.edges, (_SQUARE, ends[0], (1, 0, 0, 2), ends[1]))
        return active, Law(power.edges, (_SQUARE, _SQUARE, (1, 0, 0, 2) if model == 6 else _SQUARE, _SQUARE))
    if model == 8:
        floor = shape[6] + _ABOVE_CUT_OFF if shape[6] > 0 else 0.0
        return mixed(shape[0], shape[1], shape[2], floor), mixed(shape[3], shape[4], shape[5], floor)
    if model == 4:
        return outer((0, 0, 1, shape[0]), 1, 1), outer((0, 0, 1, shape[1]), 1, 1)
    if model == 3:
        return power, outer(_SQUARE, 1, 1)
    law = {1: power, 2: CONSTANT_IMPEDANCE, 5: mixed(0, 1, 0)}[model]
    return law, law


def _ports(engine: Engine, delta: bool, kv: float, nodes: Nodes) -> tuple[tuple[Port, ...], float]:
    """Of the active element, with their rated voltage."""
    own, phases = [node - 1 for node in engine.element.NodeRef.tolist()], engine.element.NumPhases
    ports = tuple((own[k], own[(k + 1) % len(own)] if delta else own[-1]) for k in range(phases))
    if any(first == second for first, second in ports):
        raise InputError(f"{engine.element.Name.lower()} has both ends of a phase on one node")
    return ports, kv / (3**0.5 if phases > 1 and not delta else 1) / float(nodes.kv[max(own)])


def read_loads(engine: Engine, nodes: Nodes, places: Places) -> tuple[Loads, dict[str, Connection]]:
    loads, found, factor = engine.circuit.Loads, {}, engine.circuit.Solution.LoadMult
    for load in loads:
        model = int(load.Model)
        shape = tuple(load.ZIPV.tolist()) if model == 8 else (load.CVRwatts, load.CVRvars) * (model == 4)
        laws = load_laws(model, (engine.number("vlowpu"), load.Vminpu, engine.positive("vmaxpu")), shape)
        scale = 1 if load.Status in (_FIXED, _EXEMPT) else factor
        power = complex(load.kW * scale, load.kvar * (1 if model in (6, 7) else scale)) / 1000
        ports, rated = _ports(engine, load.IsDelta, load.kV, nodes)
        found[f"load.{load.Name.lower()}"] = Connection(ports, rated, *laws, power)
    buses = np.array([places.row_of(each.ports) for each in found.values()], np.int64)
    powers = np.array([each.power for each in found.values()], complex)
    return Loads(tuple(found), ("",) * len(found), buses, powers, np.ones(len(found), bool)), found


@dataclass(frozen=True)
class Plant:
    connection: Connection
    kind: str
    p_range: tuple[float, float]
    q_range: tuple[float, float]
    rating: float
    uncut: float  # its active power, if none of the rating went to reactive power
    # The settings by which an inverter gives less reactive power than it is asked for, at either end.
    cut_when_low: tuple[str, ...] = ()
    cut_when_full: tuple[str, ...] = ()


def plant_outputs(engine: Engine) -> dict[str, complex]:
    """At the engine's solution. An inverter's limits, efficiency and losses are all in that."""
    return {
        name: -complex(np.array(engine.element.Powers).view(complex).sum()) / 1000
        for kind in PLANTS
        for name in engine.each(kind)
        if engine.element.Enabled
    }


def read_plants(engine: Engine, nodes: Nodes, outputs: Mapping[str, complex]) -> dict[str, Plant]:
    """It leaves the engine's inverters changed."""
    found, volts = {}, np.append(nodes.per_unit, 0)
    for name, output in outputs.items():
        engine.circuit.SetActiveElement(name)
        kind, law = name.partition(".")[0], _plant_law(engine, name)
        ports, rated = _ports(engine, engine.text("conn") in ("delta", "ll"), engine.number("kv"), nodes)
        share = float(np.mean([law.at(abs(volts[a] - volts[b]) / rated) for a, b in ports]))
        power, rating = output / (share or 1), engine.number("kva") / 1000
        if kind == "generator":
            p_range = 0.0, max(engine.number("kw") / 1000, power.real) or rating
            q_range = engine.number("minkvar") / 1000, engine.number("maxkvar") / 1000
        else:
            size = min(engine.number("pmpp" if kind == "pvsystem" else "kwrated") / 1000, rating)
            p_range = -size * (kind == "storage"), max(size, power.real)
            q_range = -engine.number("kvarmaxabs") / 1000, engine.number("kvarmax") / 1000
        cuts = ((), ()) if kind == "generator" else _reactive_cuts(engine)
        uncut, q_per_p = (power.real, _ratio(engine)) if kind == "generator" else _tried(engine, name)
        connection = Connection(ports, rated, law, law, power, q_per_p)
        source = "solar" if kind == "pvsystem" else "other"
        found[name] = Plant(connection, source, p_range, q_range, rating, uncut, *cuts)
    return found


def _ratio(engine: Engine) -> float:
    """A generator's kvar goes with its kw, however it was given."""
    return engine.number("kvar") / kw if (kw := engine.number("kw")) else 0.0


def _reactive_cuts(engine: Engine) -> tuple[tuple[str, ...], tuple[str, ...]]:
    low = [key for key in ("%pminnovars", "%pminkvarmax") if engine.number(key) > 0]
    if engine.flag("varfollowinverter") and max(engine.number("%cutin"), engine.number("%cutout")) > 0:
        low.append("varfollowinverter")
    return tuple(low), tuple(key for key in ("wattpriority", "pfpriority") if engine.flag(key))


def _tried(engine: Engine, name: str) -> tuple[float, float]:
    """An inverter's `uncut` and its `q_per_p`. The engine does not say whether it holds `pf` or `kvar`."""
    is_pv = name.startswith("pvsystem.")

    def output(settings: str) -> complex:
        engine.command(f'edit "{name}" {settings}')
        if not is_pv:
            return complex(engine.number("kw"), engine.number("kvar"))
        own = engine.circuit.PVSystems
        own.Name = name.partition(".")[2]
        return complex(own.kW, own.kvar)

    uncut = output("pfpriority=no kvarmax=1e-9 kvarmaxabs=1e-9").real / 1000
    free = "kva=1e9 kvarmax=1e9 kvarmaxabs=1e9 %cutin=0 %cutout=0 %pminnovars=0 %pminkvarmax=0"
    level = "%pmpp=100 pmpp=1e3 irradiance={}" if is_pv else "kwrated=1e3 %reserve=0 %stored=50 kw={}e3"
    change = output(f"{free} {level.format(0.8)}") - output(level.format(0.4))
    return uncut, change.imag / change.real if change.real else 0.0


def _plant_law(engine: Engine, name: str) -> Law:
    model, is_inverter = int(engine.number("model")), not name.startswith("generator.")
    least, most = max(engine.number("vminpu"), 1e-9), engine.positive("vmaxpu")
    if model not in (1, 2) and (is_inverter or model != 7):
        raise InputError(f"{name} has model={model}, which is not modelled")
    if engine.flag("balanced") and engine.element.NumPhases > 1:
        raise InputError(f"{name} has balanced=yes, which is not modelled")
    if is_inverter and engine.text("controlmode") == "gfm":
        raise InputError(f"{name} forms the grid, which is not modelled")
    if model == 2:
        return CONSTANT_IMPEDANCE
    if model == 7:  # it limits its current below vminpu
        return Law((), ((1, 0, 0, 2),), least)
    pieces: tuple[Piece, ...] = ((0, 0, least**-2, 2), (1, 0, 0, 2), (0, 0, most**-2, 2))
    return Law((least, most), pieces, least * (is_inverter and engine.flag("limitcurrent")))


def generator_table(
    plants: Mapping[str, Plant],
    sources: Mapping[str, tuple[Sequence[int], float]],
    places: Places,
    on_curves: Container[str],
) -> Generators:
    """`sources` has the nodes and the set-point of each. They come first."""
    free = (-np.inf, np.inf)
    rows: list[tuple[float, ...]] = [
        (places.site[places.row_of([(max(own), GROUND)])], 0, 0, *free, *free, np.inf, vm)
        for own, vm in sources.values()
    ]
    for name, plant in plants.items():
        bus, power = places.row_of(plant.connection.ports), plant.connection.power
        active = plant.uncut if name in on_curves else power.real  # the cut holds at one voltage only
        rows.append((bus, active, power.imag, *plant.p_range, *plant.q_range, plant.rating, 1.0))
    bus, p, q, p_min, p_max, q_min, q_max, rating, vm_set = np.array(rows, float).T
    count, kinds = len(rows), ("other",) * len(sources) + tuple(plant.kind for plant in plants.values())
    return Generators(
        (*sources, *plants), ("",) * count, bus.astype(np.int64), p, q, p_min, p_max, np.zeros(count),
        q_min, q_max, rating, vm_set, np.arange(count) < len(sources), np.ones(count, bool), kinds,
        (None,) * count,
    )  # fmt: skip
