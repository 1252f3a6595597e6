"""One state of a three-phase network as a script: the commands that built it, and then what differs."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from gridwatch.formats.opendss.syntax import one_token
from gridwatch.network.model import Network
from gridwatch.network.phase_circuit import bank_of, ratio_of, turns_factor, wiring_of
from gridwatch.network.wiring import GROUND, FixedPower, Port, Wiring


def opendss_text(network: Network, fixed: Sequence[FixedPower], remarks: Sequence[str]) -> str:
    """The `fixed` powers stand for every plant, and for the loads that are out of service."""
    wiring = wiring_of(network)
    sections = {
        "The circuit": list(_circuit(wiring)),
        "Sources, switches, taps and capacitors": [
            *_sources(network), *_switches(network), *_taps(network), *_shunts(network),
        ],
        "Loads": list(_loads(network)),
        "Plants and other injections, each at the power that it has in this state": [
            *(f'disable "{name}"' for name in wiring.plants),
            *(_fixed_power(wiring, number, each) for number, each in enumerate(fixed, 1)),
        ],
        "The controls are held": ["set controlmode=off genmult=1 maxiterations=999 tolerance=1e-8", "solve"],
    }  # fmt: skip
    # A name with a line break in it must not become a command.
    lines = ["! " + "".join(c if c.isprintable() else "?" for c in remark) for remark in remarks]
    for title, commands in sections.items():
        lines += ["", f"! {title}", *commands] if commands else []
    return "\n".join(lines) + "\n"


def _circuit(wiring: Wiring) -> Iterator[str]:
    """A solve would let the controls move, but some commands need the buses that it lists."""
    for command in wiring.script:
        if not command.partition(" ")[2].startswith('"invcontrol.'):  # its plants are replaced
            yield "makebuslist" if command == "solve" else command


def _sources(network: Network) -> Iterator[str]:
    generators = network.generators
    for name in wiring_of(network).sources:
        yield f'edit "{name}" pu={generators.vm_set[generators.position(name)]:.12g}'


def _switches(network: Network) -> Iterator[str]:
    """A switch's control acts only in a solve, so its position is spelled out."""
    switches, closed = network.switches, network.branches.closed
    for each in (each for each in wiring_of(network).series if each.name in switches.positions):
        whole = switches.closed[switches.position(each.name)]
        for end in each.opens_at:
            if not whole or closed[each.branches].all():
                yield f'{"close" if whole else "open"} "{each.name}" term={end + 1}'


def _taps(network: Network) -> Iterator[str]:
    for each in wiring_of(network).series:
        if each.tapped is not None:
            taps = np.array(each.taps)
            taps[each.tapped] /= turns_factor(each, each.ratio, ratio_of(network, each))
            if (taps != 1).any() or any(network.branches.ids[row] in network.taps for row in each.branches):
                yield f'edit "{each.name}" taps=[{" ".join(f"{tap:.12g}" for tap in taps)}]'


def _shunts(network: Network) -> Iterator[str]:
    """A size that the script's capacitor does not have is written as impedances between its nodes."""
    wiring, shunts = wiring_of(network), network.shunts
    for row, name in enumerate(shunts.ids):
        bank = bank_of(network, row)
        share = shunts.admittance[row].imag / bank.susceptance * shunts.in_service[row]
        steps = np.flatnonzero(np.isclose(bank.shares, share, rtol=1e-9, atol=1e-12))
        if len(steps) and steps[0]:
            states = ("1" if step <= steps[0] else "0" for step in range(1, len(bank.shares)))
            yield f'edit "{name}" states=[{" ".join(states)}]'
            yield f'close "{name}" term=1'
        elif name not in wiring.banks or bank.shares or share != 1:
            yield from [f'disable "{name}"'] * (name in wiring.banks)
            nodes, admittance = bank.nodes.ravel().tolist(), bank.admittance * share
            for first, second in combinations(range(len(nodes)), 2):
                port, between = (nodes[first], nodes[second]), -admittance[first, second]
                if between and port[0] != port[1]:
                    ohms = wiring.node_kv[max(port)] ** 2 / between
                    near, far = (_terminal(wiring, port, [node]) for node in port)
                    yield (
                        f"new reactor.{_plain(name)}_{row}_{first}_{second} phases=1 bus1={near} bus2={far} "
                        f"r={ohms.real:.12g} x={ohms.imag:.12g}"
                    )


def _loads(network: Network) -> Iterator[str]:
    loads = network.loads
    for name, as_read in wiring_of(network).loads.items():
        row = loads.position(name)
        if not loads.in_service[row]:
            yield f'disable "{name}"'
        elif loads.power[row] != as_read.power:
            yield f'edit "{name}" status=fixed {_power(loads.power[row])}'


def _fixed_power(wiring: Wiring, number: int, each: FixedPower) -> str:
    terminal = _terminal(wiring, each.port, each.port)
    kv = wiring.node_kv[max(each.port)] * wiring.bases.get(each.port, 1.0)
    kind, power = ("load", each.drawn) if each.drawn.real > 0 else ("generator", -each.drawn)
    return (
        f"new {kind}.{_plain(each.name)}_{number} phases=1 bus1={terminal} "
        f"conn={'wye' if each.port[1] == GROUND else 'delta'} kv={kv:.9g} {_power(power)} "
        "model=1 status=fixed vminpu=0.1 vmaxpu=2" + " vlowpu=0.05" * (kind == "load")
    )


def _terminal(wiring: Wiring, port: Port, nodes: Sequence[int]) -> str:
    """The port's bus with these nodes. A bus's name may hold a quote, and must not become properties."""
    numbers = ["0" if node == GROUND else wiring.node_names[node].partition(".")[2] for node in nodes]
    return one_token(".".join([wiring.node_names[max(port)].partition(".")[0], *numbers]))


def _power(mva: complex) -> str:
    return f"kw={1000 * mva.real:z.12g} kvar={1000 * mva.imag:z.12g}"


def _plain(name: str) -> str:
    return "witness_" + re.sub(r"[^a-z0-9]+", "_", name.lower())
