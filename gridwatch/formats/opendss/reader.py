"""From a script to a three-phase network."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from gridwatch.errors import InputError, import_extra
from gridwatch.formats.opendss.agreement import require_agreement
from gridwatch.formats.opendss.controls import ControlReader, winding_voltages
from gridwatch.formats.opendss.conversion import generator_table, plant_outputs, read_loads, read_plants
from gridwatch.formats.opendss.delivery import Delivery, close_everything
from gridwatch.formats.opendss.engine import Engine, solved
from gridwatch.formats.opendss.nodes import Nodes, Places
from gridwatch.formats.opendss.process import run_apart
from gridwatch.formats.opendss.script import Script, read_script
from gridwatch.network.geography import Geography
from gridwatch.network.model import Network
from gridwatch.network.wiring import Wiring


def read_opendss(path: Path) -> Network:
    script = read_script(path)
    try:
        if not find_spec("dss"):  # only the engine's process needs to load it
            import_extra("dss", "opendss", "reading an OpenDSS script")
        network = run_apart(_read, script, path)
        require_agreement(network)
    except InputError as error:
        raise error if error.file else InputError(error.cause, path) from None
    return network


def _read(script: Script, path: Path) -> Network:
    with solved(script, path) as engine:
        return _network(engine, script, path)


def _network(engine: Engine, script: Script, path: Path) -> Network:
    circuit = engine.circuit
    names = (name.lower() for name in circuit.YNodeOrder)
    volts = dict(zip(names, np.array(circuit.YNodeVarray).view(complex).tolist(), strict=True))
    bases = {bus.Name.lower(): bus.kVBase for bus in circuit.Buses}
    outputs, windings = plant_outputs(engine), winding_voltages(engine)

    standing = close_everything(engine)
    nodes = Nodes(engine, volts, bases)
    delivery = Delivery(engine, nodes, standing)
    places = Places(nodes, nodes.floating([*delivery.series.values()], [*delivery.sources.values()]))
    loads, connections = read_loads(engine, nodes, places)
    plants = read_plants(engine, nodes, outputs)
    reader = ControlReader(engine, nodes, places, delivery, plants)
    controls = reader.read(windings)

    sources = {name: (x.nodes[0].tolist(), delivery.set_points[name]) for name, x in delivery.sources.items()}
    generators = generator_table(plants, sources, places, controls.on_curves)
    branches = delivery.branches(places)
    for each in (*connections.values(), *(plant.connection for plant in plants.values())):
        places.show_to_neutral(each.ports)
    limits = circuit.Settings.NormVminpu, circuit.Settings.NormVmaxpu
    wiring = Wiring(
        nodes.names, nodes.kv, nodes.per_unit,
        tuple(places.ports), places.own_ports, np.array(places.base), np.array(places.site), places.sequences,
        tuple(delivery.series.values()), delivery.banks, delivery.sources, connections,
        {name: plant.connection for name, plant in plants.items()}, reader.flow_rules,
        tuple(command.text for command in script.commands), script.files,
    )  # fmt: skip
    notes = [*script.notes, *delivery.notes(), *reader.notes]
    if not engine.settled:
        notes.append("the script's controls do not settle in OpenDSS, so they start where it gave up")
    if not engine.controlled:
        notes.append("the script sets controlmode=off, so its controls are held")
    return Network(
        str(path), 1.0, places.table(limits, generators.bus[: len(sources)].tolist()), branches, generators,
        loads, delivery.shunts(places), delivery.switches(places, branches), reader.taps,
        delivery.shunt_steps, controls=controls, approximations=tuple(notes), wiring=wiring,
        geography=Geography(script.points, delivery.lengths_km),
    )  # fmt: skip
