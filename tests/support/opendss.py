"""OpenDSS as a judge. It is given the scripts as they are written, and shares nothing with our reader."""

import csv
import re

import numpy as np

from gridwatch import load_network, read_injections
from tests.support.data import ROOT, library

ORCHARD = ROOT / "config/networks/orchard.dss"
THIRD = np.exp(2j * np.pi / 3)


def orchard(folder, more="", without=None):
    """The example feeder with further commands, and without the lines that fit a pattern."""
    head, calculate, tail = ORCHARD.read_text().partition("CalcVoltageBases")
    kept = (line for line in head.splitlines() if not (without and re.search(without, line)))
    (folder / "feeder.dss").write_text("\n".join([*kept, more, calculate + tail]))
    return folder / "feeder.dss"


def loaded(script, rows=()):
    """The network and its injections. Each row is a bus, a forecast, a range in MW, and perhaps q_per_p."""
    table = script.parent / "injections.csv"
    lines = (",".join(map(str, [f"plant_{n}", *row, 0][:6])) for n, row in enumerate(rows))
    table.write_text("\n".join(["name,bus,p_mw,p_min_mw,p_max_mw,q_per_p", *lines]))
    return load_network(script), read_injections(table) if rows else None


class OpenDss:
    def __init__(self, script, injections=None, held=False):
        """`injections` is a table, whose plants are added. Controls are `held` where they settle before."""
        self._dss = library("dss")
        self._dss.DSS.AllowChangeDir = self._dss.DSS.AllowEditor = False
        self._context = self._dss.DSS.NewContext()
        self.circuit, self.plants = self._context.ActiveCircuit, []
        self.run(f'redirect "{script}"', "set maxiterations=1000 maxcontroliter=1000 tolerance=1e-8")
        self.run(*["solve", "set controlmode=off"] * held)
        for row in csv.DictReader(injections.read_text().splitlines()) if injections else ():
            self._add_plant(row)

    def run(self, *commands):
        for command in commands:
            self._context.Text.Command = command

    def _add_plant(self, row):
        bus, *nodes = row["bus"].split(".")
        self.circuit.SetActiveBus(bus)
        kv, present = self.circuit.ActiveBus.kVBase, sorted(set(self.circuit.ActiveBus.Nodes) & {1, 2, 3})
        ports = [".".join(nodes)] if nodes else present
        for number, port in enumerate(ports):
            name, between = f"{row['name']}_{number}", len(nodes) == 2
            self.run(
                f"new generator.{name} phases=1 bus1={bus}.{port} conn={'delta' if between else 'wye'} "
                f"kv={kv * 3 ** (between / 2)} kw=1 model=1 vminpu=0.3 vmaxpu=2"
            )
        self.plants.append((row["name"], len(ports), float(row["q_per_p"]), row))

    def solve(self, p_mw=()):
        """Whether the controls came to rest."""
        generators = self.circuit.Generators
        for (name, ports, q_per_p, _), power in zip(self.plants, p_mw, strict=True):
            for number in range(ports):
                generators.Name = f"{name}_{number}"
                generators.kW, generators.kvar = 1000 * power / ports, 1000 * power / ports * q_per_p
        try:
            self.circuit.Solution.Solve()
        except self._dss.DSSException as error:
            assert "Max Control Iterations" in str(error)
            self.run("get mode")
            return False
        assert self.circuit.Solution.Converged
        return True

    def points(self, count, rng):
        """Corners and random points of the plants' ranges, in turn."""
        ends = np.array([[float(row["p_min_mw"]), float(row["p_max_mw"])] for *_, row in self.plants])
        shares = rng.uniform(size=(count, len(ends)))
        shares[::2] = shares[::2] > rng.uniform(size=(len(shares[::2]), 1))
        return ends[:, 0] + shares * (ends[:, 1] - ends[:, 0])

    def shake(self, rng):
        """Start the controls from elsewhere, so that they come to rest at any edge of their bands."""
        if self.circuit.Solution.ControlMode < 0:
            return
        for regulator in self.circuit.RegControls:
            regulator.TapNumber = int(np.clip(regulator.TapNumber + rng.integers(-3, 4), -16, 16))
        for name in [each.Capacitor for each in self.circuit.CapControls]:
            self.circuit.Capacitors.Name = name
            on = rng.integers(self.circuit.Capacitors.NumSteps + 1)
            states = " ".join(str(int(step < on)) for step in range(self.circuit.Capacitors.NumSteps))
            self.run(
                f"edit capacitor.{name} states=[{states}]", f"{'close' if on else 'open'} capacitor.{name}"
            )

    def gauge(self, keys):
        """A function that reads these quantities, each a kind and an element, from the last solution."""
        circuit, nodes = self.circuit, {name.lower(): at for at, name in enumerate(self.circuit.AllNodeNames)}
        conductors, first = {}, 0
        for name in circuit.PDElements.AllNames:
            circuit.SetActiveElement(name)
            own = circuit.ActiveCktElement
            numbers = own.NodeOrder[: own.NumConductors] if own.Enabled else ()
            for at, number in enumerate(numbers):
                far = at + own.NumConductors * (not name.lower().startswith("transformer."))
                conductors[f"{name.lower()}.{number}"] = first + at, first + far, own.NormalAmps
            first += own.NumConductors * own.NumTerminals

        def places(kind, element):
            bus, *own = element.split(".")
            if kind not in ("vm_pu", "unbalance_ratio"):
                return conductors[element]
            circuit.SetActiveBus(bus)
            at = [nodes[f"{bus}.{number}"] for number in own or (1, 2, 3)]
            return *(*at, -1, -1)[:3], 1000 * circuit.ActiveBus.kVBase * 3 ** (
                (len(own) == 2 and "4" not in own) / 2
            )

        kinds = np.array([kind for kind, _ in keys])
        tables = {kind: np.array([places(*key) for key in keys if key[0] == kind]).T for kind in set(kinds)}

        def read():
            volts, found = np.append(np.array(circuit.AllBusVolts).view(complex), 0), np.zeros(len(keys))
            for kind, (*at, base) in tables.items():
                at = np.array(at, int)
                if kind == "vm_pu":
                    value = np.abs(volts[at[0]] - volts[at[1]]) / base
                elif kind == "unbalance_ratio":
                    value = np.divide(
                        *np.sort(np.abs(THIRD ** np.array([[0, 1, 2], [0, 2, 1]]) @ volts[at]), 0)
                    )
                elif kind == "loading_ratio":
                    value = (
                        np.abs(np.array(circuit.PDElements.AllCurrents).view(complex)[at]).max(axis=0) / base
                    )
                else:
                    power = np.array(circuit.PDElements.AllPowers).view(complex)[at[0]] / 1000
                    value = power.real if kind == "p_from_mw" else power.imag
                found[kinds == kind] = value
            return found

        return read

    def value(self, kind, element):
        return self.gauge([(kind, element)])()[0]


def judged(result, kinds=("vm_pu", "p_from_mw", "q_from_mvar", "loading_ratio", "unbalance_ratio")):
    """The quantities that OpenDSS is asked about, their keys, and their bounds."""
    own = [q for q in result.quantities if q.kind in kinds and q.nominal is not None]
    own = [q for q in own if max(q.upper, -q.lower) > 1e-9]  # it has no figures for a line that is disabled
    return own, [(q.kind, q.element) for q in own], np.array([[q.lower, q.upper] for q in own]).T


def solutions(judge, keys, count, seed=0):
    """A row for each resting state found."""
    rng, rows = np.random.default_rng(seed), []
    judge.solve(judge.points(1, rng)[0])
    read = judge.gauge(keys)
    for point in judge.points(count, rng):
        judge.shake(rng)
        if judge.solve(point):
            rows.append(read())
    return np.array(rows)


def escapes(keys, bounds, values, tolerance=1e-6):
    """The quantities with a value outside their bounds, and by how much."""
    beyond = np.maximum(bounds[0] - values, values - bounds[1]).max(axis=0)
    return {key: float(by) for key, by in zip(keys, beyond, strict=True) if not by <= tolerance}
