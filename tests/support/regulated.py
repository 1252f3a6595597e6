"""Random grids with controls of every kind, and a controller loop that shares no code with the package."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from gridwatch.bounds.injections import Injections, Input
from gridwatch.network import controls as kinds
from gridwatch.network.model import TapSetting
from gridwatch.sets.convex import Zonotope
from tests.support.laws import true_state
from tests.support.networks import branch, bus, generator, network, tables

R, X, B, RATING, RATIO, SHIFT = 2, 3, 4, 5, 8, 9  # MATPOWER's columns of a branch


@dataclass
class Grid:
    case: dict
    controls: kinds.Controls
    injections: Injections
    taps: dict  # by branch and position: (r, x, b, ratio, shift)
    raising: dict  # by branch or shunt: the step that raises the regulated voltage
    delivers: dict  # by branch: 0 if its from end is the regulated one, else 1
    steps: dict  # by shunt, which is named after its bus, and step: the admittance
    positions: dict  # as the network has them, by ("tap" or "shunt", name)
    by_current: bool = False

    def case_at(self, positions, source=None):
        case = deepcopy(self.case)
        case["gen"][0][5] = source or case["gen"][0][5]
        for (kind, name), position in positions.items():
            if kind == "tap":
                row = case["branch"][int(name) - 1]
                row[R], row[X], row[B], row[RATIO], row[SHIFT] = self.taps[name][position]
            else:
                admittance = self.steps[name][position]
                case["bus"][int(name) - 1][4:6] = admittance.real, admittance.imag
        return case

    def network(self):
        taps = {
            name: {
                at: TapSetting(ratio, np.radians(shift), complex(r, x), 0.5j * b, 0.5j * b)
                for at, (r, x, b, ratio, shift) in table.items()
            }
            for name, table in self.taps.items()
        }
        grid = network(self.case_at(self.positions))
        branches = grid.branches.changed(np.arange(len(grid.branches)), rated_by_current=self.by_current)
        return replace(grid, branches=branches, taps=taps, shunt_steps=self.steps, controls=self.controls)

    def limit_just_inside(self, found):
        """Voltage limits that drive the search, the narrowing about its points, and the splitting."""
        for row, low, high in zip(self.case["bus"], found.lower, found.upper, strict=False):
            row[11:13] = high - (high - low) / 1000, low + (high - low) / 1000

    def state(self, positions, values, source=None):
        """The quantities in the catalogue's order, the voltages, and the powers at the branches' ends."""
        case = self.case_at(positions, source)
        buses, units, lines = (np.array(case[name], float) for name in ("bus", "gen", "branch"))
        ends, size = lines[:, :2].astype(int).T - 1, len(buses)
        series = 1 / (lines[:, R] + 1j * lines[:, X])
        turns = np.where(lines[:, RATIO], lines[:, RATIO], 1) * np.exp(1j * np.radians(lines[:, SHIFT]))
        own = series + 0.5j * lines[:, B]
        y = np.array([[own / abs(turns) ** 2, -series / turns.conj()], [-series / turns, own]])
        admittance = np.diag(buses[:, 4] + 1j * buses[:, 5])
        np.add.at(admittance, (ends[:, None], ends[None]), y)
        if (buses[:, 1] == 2).any():
            if (found := true_state(case, self.controls, self.injections.inputs, values)) is None:
                return None
            voltage = found[:size] * np.exp(1j * np.radians(found[size : 2 * size]))
            generation = found[2 * size + 2 * len(lines) :]
        elif solved := _by_impedances(
            admittance, buses, units, self.controls, self.injections.inputs, values
        ):
            voltage, generation = solved
        else:
            return None
        power = voltage[ends] * (y * voltage[ends]).sum(axis=1).conj()
        loading = (abs(power) / (abs(voltage[ends]) if self.by_current else 1)).max(axis=0) / lines[:, RATING]
        angles = np.degrees(np.angle(voltage))
        return np.r_[abs(voltage), angles, power[0].real, power[0].imag, loading, generation], voltage, power

    def wishes(self, positions, voltage, power):
        """For each control that is out of its band and not at its end, the positions after one step."""
        for control in (*self.controls.tap_changers, *self.controls.switched_shunts):
            kind, table = (
                ("tap", self.taps) if isinstance(control, kinds.TapChanger) else ("shunt", self.steps)
            )
            seen = voltage[int(control.bus) - 1]
            if kind == "tap":
                delivered = -sum(power[self.delivers[name], int(name) - 1] for name in control.branches)
                seen -= control.compensation * np.conj(delivered / seen)
            way = int(abs(seen) < control.band[0]) - int(abs(seen) > control.band[1])
            wanted = {
                name: positions[kind, name] + way * self.raising[kind, name] for name in control.elements
            }
            possible = {(kind, name): at for name, at in wanted.items() if at in table[name]}
            if way and possible and control.automatic:
                yield possible

    def rest(self, rng, positions, values, source):
        """Controllers act one at a time, in any order. Gives the quantities and positions, or None."""
        positions = dict(positions)
        for _ in range(80):
            if (state := self.state(positions, values, source)) is None:
                return None
            if not (wishes := list(self.wishes(positions, *state[1:]))):
                return state[0], positions
            positions |= wishes[rng.integers(len(wishes))]
        return None

    def random_rest(self, rng):
        low, high = self.injections.region.limits()
        share = rng.random(len(low) + 1)
        share = (share, share.round(), np.full_like(share, share[0].round()))[rng.integers(3)]
        error = self.controls.sources[0].vm_error if self.controls.sources else 0
        positions = dict(self.positions)
        for control in (*self.controls.tap_changers, *self.controls.switched_shunts):
            kind, table = (
                ("tap", self.taps) if isinstance(control, kinds.TapChanger) else ("shunt", self.steps)
            )
            if control.automatic:
                first = rng.choice(list(table[control.elements[0]]))
                positions |= {(kind, name): int(first) for name in control.elements}
        source = self.case["gen"][0][5] + error * (2 * share[-1] - 1) * rng.choice([-1, 1])
        return self.rest(rng, positions, low + share[:-1] * (high - low), source)


def _by_impedances(admittance, buses, units, controls, inputs, values):
    """The implicit Z-bus method, for grids in which only the source holds a voltage."""
    demand, fed = buses[:, 2] + 1j * buses[:, 3], units[:, 1] + 1j * units[:, 2]
    other, at = np.zeros(len(buses), complex), units[:, 0].astype(int) - 1
    for item, value in zip(inputs, values, strict=True):
        target, index, sign = (demand, item.loads, -1) if item.loads else (fed, item.generators, 1)
        (target if index else other)[int((index or item.buses)[0]) - 1] += sign * item.weights[0] * value
    for curve in controls.power_factor:
        p = fed[int(curve.generator) - 1].real
        cos_phi = np.interp(p / curve.rated, curve.p_ratio, np.abs(curve.cos_phi))
        fed[int(curve.generator) - 1] = p - 1j * abs(p) * np.tan(np.arccos(cos_phi))
    shares = np.zeros((2, len(buses)), complex)
    for load in controls.loads:
        power = demand[int(load.load) - 1]
        shares[0, int(load.load) - 1] = load.current_p * power.real + 1j * load.current_q * power.imag
        shares[1, int(load.load) - 1] = load.impedance_p * power.real + 1j * load.impedance_q * power.imag
    impedance, voltage = np.linalg.inv(admittance[1:, 1:]), np.full(len(buses), units[0, 5], complex)
    voltage[1:] = idle = -impedance @ admittance[1:, 0] * voltage[0]
    for _ in range(200):
        vm = abs(voltage)
        for curve in controls.volt_var:
            unit = int(curve.generator) - 1
            fed.imag[unit] = curve.rated * np.interp(vm[at[unit]], curve.vm, curve.q_ratio)
        power = other - demand - shares[0] * (vm - 1) - shares[1] * (vm**2 - 1)
        power[at[1:]] += fed[1:]
        change = idle + impedance @ np.conj(power / voltage)[1:] - voltage[1:]
        voltage[1:] += 0.8 * change
        if abs(change).max() < 1e-12:
            fed[0] = voltage[0] * np.conj(admittance[0] @ voltage) - power[0]
            return voltage, np.r_[
                fed[0].real, units[1:, 1], fed.imag
            ]  # a generator is reported without inputs
    return None


def random_grid(rng, meshed=False):
    """A substation, a feeder that may have a regulator of its own, a capacitor bank, plants and loads."""
    size = int(rng.integers(5, 12))
    buses = [bus(1, 3), bus(2)]
    buses += [bus(at, p=rng.uniform(0.01, 0.1), q=rng.uniform(0.001, 0.04)) for at in range(3, size + 1)]
    parents = {at: int(rng.integers(max(3, at - 3), at)) for at in range(4, size + 1)}
    case = tables(buses, [generator(1, vm=rng.uniform(0.99, 1.04))], [branch(1, 2, 0.002, 0.01, rating=2)])
    grid = Grid(case, kinds.Controls(), Injections.none(), {}, {}, {}, {}, {}, bool(rng.integers(2)))
    changers = _add_changers(rng, grid, 2, 3, rng.choice([1, 2]), x=0.1, senses=rng.choice([3, 3, 3, 4]))
    regulated = rng.integers(5, size + 1) if rng.random() < 0.3 and not meshed else 0
    for at, parent in parents.items():
        if at == regulated:
            changers += _add_changers(rng, grid, parent, at, 1, x=0.05, senses=at)
        else:
            case["branch"].append(branch(parent, at, *rng.uniform(0.005, 0.03, 2), b=0.002, rating=1))
    if meshed:
        case["branch"].append(branch(3, size, 0.03, 0.05, rating=1))
        if rng.random() < 0.5:  # a second infeed, whose taps follow the first's
            name = _add_transformer(rng, grid, 1, 3, 0.25, grid.taps[changers[0].branches[0]], None)
            changers[0] = replace(changers[0], branches=(*changers[0].branches, name))
    shunts = []
    if rng.random() < 0.4:
        name, middle = str(rng.integers(4, size + 1)), rng.uniform(0.98, 1.03)
        sizes = np.cumsum(rng.uniform(0.02, 0.05, rng.integers(2, 6))) - rng.choice([0.01, 0.07])
        loss = rng.choice([0, 0.01])
        grid.steps[name] = {step: complex(loss * abs(b), b) for step, b in enumerate(sizes)}
        grid.positions["shunt", name], grid.raising["shunt", name] = int(rng.integers(len(sizes))), 1
        shunts.append(
            kinds.SwitchedShunt(name, rng.choice([name, str(size)]), (middle - 0.012, middle + 0.012))
        )
    sources = (kinds.SourceError("1", rng.uniform(0.005, 0.03)),) * (rng.random() < 0.7)
    grid.controls = kinds.Controls(sources, tap_changers=tuple(changers), switched_shunts=tuple(shunts))
    _add_plants_and_loads(rng, grid)
    return grid


def _add_changers(rng, grid, upstream, downstream, count, x, senses):
    reach, step = int(rng.choice([2, 4, 9])), rng.uniform(0.006, 0.016)
    style = step, rng.choice([0, 0, 0.006]), rng.choice([0, 0, 0, 0.1]), rng.integers(2), rng.random() < 0.25
    names = [_add_transformer(rng, grid, upstream, downstream, x * count, range(-reach, reach + 1), style)]
    if count == 2:
        other = x * rng.uniform(1.8, 2.2)
        names.append(_add_transformer(rng, grid, upstream, downstream, other, grid.taps[names[0]], None))
    middle, half = rng.uniform(0.99, 1.03), step * rng.choice([0.35, 0.7, 0.7, 1.0, 1.5])
    compensation = complex(*rng.uniform(0, 0.03, 2)) * (rng.random() < 0.3)
    changer = kinds.TapChanger(tuple(names), str(senses), (middle - half, middle + half), compensation)
    if count == 2 and rng.random() < 0.2:  # one of the pair is in manual
        return [
            replace(changer, branches=(names[0],)),
            replace(changer, branches=(names[1],), automatic=False),
        ]
    return [changer]


def _add_transformer(rng, grid, upstream, downstream, x, positions, style):
    """Without a style it is of the same make as the first, or has slightly other steps."""
    name = str(len(grid.case["branch"]) + 1)
    if style is None:
        step, *rest = grid.style
        style, position = (step * rng.choice([1, 1, 1.05]), *rest), grid.positions["tap", "2"]
    else:
        grid.style, position = getattr(grid, "style", style), int(rng.integers(-2, 3))
    step, stiffening, shift, on_to_side, backwards = style
    grid.taps[name] = {}
    for at in positions:
        turns = 1 + at * step
        scale = (1 + stiffening * at) * (turns**2 if on_to_side else 1)
        grid.taps[name][at] = (
            x * scale / 20,
            x * scale,
            -0.002,
            1 / turns if on_to_side else turns,
            shift * at,
        )
    grid.case["branch"].append(branch(*[upstream, downstream][:: -1 if backwards else 1], 0, x, rating=1))
    grid.raising["tap", name] = 1 if bool(on_to_side) != backwards else -1
    grid.delivers[name], grid.positions["tap", name] = int(not backwards), position
    return name


def _add_plants_and_loads(rng, grid):
    size, units, inputs, ranges = len(grid.case["bus"]), grid.case["gen"], [], []
    volt_var, power_factor, remote = [], [], []
    for at in np.sort(rng.choice(np.arange(4, size + 1), 2, replace=False)).tolist():
        rated, name, law = rng.uniform(0.1, 0.4), str(len(units) + 1), rng.random()
        if law < 0.06 and not remote and at > 4:
            grid.case["bus"][at - 1][1] = 2
            units.append(generator(at, rated / 2, rng.uniform(1, 1.02), -0.05, 0.05))
            remote.append(kinds.RemoteRegulation(name, str(rng.choice([at, at - 1]))))
            continue
        units.append(generator(at, rated / 2))
        inputs.append(Input(f"plant_{at}", (str(at),), (1,), generators=(name,)))
        ranges.append(rated * rng.uniform(0.1, 0.5, 2) * [-1, 1])
        if law < 0.4:
            volt_var.append(kinds.VoltVar(name, rated, (0.95, 0.99, 1.02, 1.06), (0.33, 0, 0, -0.33)))
        elif law < 0.6:
            power_factor.append(kinds.PowerFactorCurve(name, rated, (0.5, 1.0), (-1.0, -0.9)))
    loads = [
        kinds.VoltageDependence(str(at), *rng.uniform(0, 0.5, 4))
        for at in range(3, size + 1)
        if rng.random() < 0.3
    ]
    at = str(rng.integers(3, size + 1))
    inputs.append(Input("demand", (at,), (-1 - 0.3j,), loads=(at,)))
    ranges.append(rng.uniform(0.01, 0.15, 2) * [-0.2, 1])
    grid.injections = Injections(tuple(inputs), np.zeros(len(inputs)), Zonotope.box(*np.transpose(ranges)))
    laws = {"loads": loads, "volt_var": volt_var, "power_factor": power_factor, "remote": remote}
    grid.controls = replace(grid.controls, **{kind: tuple(found) for kind, found in laws.items()})
