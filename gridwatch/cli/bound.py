"""`gridwatch bound`."""

import argparse
import json
import re
import sys
from dataclasses import replace
from pathlib import Path

from gridwatch.bounds.injections import Injections, Scenario
from gridwatch.bounds.options import COVERS, METHODS, Options
from gridwatch.bounds.problem import Problem
from gridwatch.bounds.replay import frozen
from gridwatch.cli import status
from gridwatch.cli.arguments import add_model_options, model_options
from gridwatch.cli.table_options import add_table_options, table_options
from gridwatch.errors import InputError
from gridwatch.formats.load import load_network
from gridwatch.formats.matpower.writer import matpower_text
from gridwatch.grid.controls import controlled
from gridwatch.report.bound_table import bound_table, most_pressing_first
from gridwatch.security.assess import assess_network
from gridwatch.security.result import CaseResult, Verdict
from gridwatch.tables.injections import read_injections
from gridwatch.tables.measurements import read_measurements


def configure(parser: argparse.ArgumentParser) -> None:
    defaults = Options()
    add = parser.add_argument
    add("network", metavar="NETWORK", help="the network file")
    add("--injections", metavar="FILE", help="the uncertain injections; without it, the network as it stands")
    add("--method", choices=METHODS, default=defaults.method, help="default: %(default)s")
    add_model_options(parser)
    add("--measurements", metavar="FILE", help="meters with their errors: only solutions that agree count")
    add("--json", action="store_true", help="print every quantity as JSON")
    add("--all", action="store_true", help="list every quantity in the table, not only the worst")
    add("--no-witnesses", action="store_true", help="the bounds alone: no search and no adaptive splitting")
    add("--split", type=int, default=1, metavar="N", help="cut the set into N segments along each axis")
    add("--budget", type=int, default=defaults.budget, metavar="N", help="power flows for search and splits")
    add("--voltage-limits", action="store_true", help="with no solution, show what buses lack to hold limits")
    add("--write-witness", metavar="FILE", help="write the worst witness as a MATPOWER case")
    add("--witness-of", metavar="KIND:ELEMENT", help="write this quantity's instead, such as vm_pu:18")
    methods = parser.add_argument_group("settings of single methods").add_argument
    methods("--cover", choices=COVERS, default=defaults.cover, help="ellipsoid: how to cover the set")
    methods("--lmi-form", choices=("auto", "theorem", "relaxation"), default="auto", help="lmi: which")
    methods(
        "--current-limit", action="append", default=[], type=_current_limit, metavar="BUS=PU",
        help="lmi: assume this limit on a bus's current; may be repeated",
    )  # fmt: skip
    add_table_options(parser, series=False)


def _current_limit(text: str) -> tuple[str, float]:
    found = re.fullmatch(r"(.+)=(\d*\.?\d+(?:e-?\d+)?)", text)
    if not found:
        raise argparse.ArgumentTypeError(f"expected BUS=PU, such as 3=0.25, not {text!r}")
    return found[1], float(found[2])


def run(args: argparse.Namespace) -> int:
    if args.witness_of and not args.write_witness:
        raise InputError("--witness-of needs --write-witness")
    options = replace(
        model_options(args),
        method=args.method,
        witnesses=not args.no_witnesses,
        split=args.split,
        budget=args.budget,
        voltage_limits=args.voltage_limits,
        cover=args.cover,
        lmi_form=args.lmi_form,
        current_limits_pu=dict(args.current_limit) or None,
    )
    network = load_network(args.network)
    injections = (
        read_injections(args.injections, table_options(args)) if args.injections else Injections.none()
    )
    network, injections = controlled(network, injections, args.controls, args.fixed_controls)
    if args.measurements:
        measurements = read_measurements(args.measurements, replace(table_options(args), sheet=None))
        injections = replace(injections, measurements=measurements)
    result = assess_network(network, injections, options)
    print(json.dumps(result.to_dict(), allow_nan=False) if args.json else bound_table(result, args.all))
    if args.write_witness:
        _write_witness(args, Problem(network, injections, options), result)
    if not result.solved:
        return status.NO_ANSWER
    return status.OK if result.verdict == Verdict.SAFE else status.LIMIT_AT_STAKE


def _write_witness(args: argparse.Namespace, problem: Problem, result: CaseResult) -> None:
    path, chosen = Path(args.write_witness), _chosen_witness(result, args.witness_of)
    if chosen is None:
        print(f"gridwatch: there is no such witness, so {path} was not written", file=sys.stderr)
        return
    inputs = args.network, args.injections, args.controls, args.measurements
    if path.exists() and any(given and path.samefile(given) for given in inputs):
        raise InputError("the witness would overwrite an input file", path)
    scenario, summary = chosen
    remarks = [f"{Path(args.network).name}: {summary}", "Solve it as it stands: no option is needed."]
    remarks += [f"  {name}: {value:.9g} MW" for name, value in scenario.p_mw.items()]
    remarks += [f"  {name}: {value:.9g} Mvar" for name, value in scenario.q_mvar.items()]
    remarks += [f"  source at bus {bus}: {vm:.9g} pu" for bus, vm in scenario.source_vm_pu.items()]
    remarks += [f"  tap of {branch}: position {at}" for branch, at in scenario.tap_positions.items()]
    remarks += [f"  shunt {shunt}: step {at}" for shunt, at in scenario.shunt_steps.items()]
    path.write_text(matpower_text(frozen(problem, scenario), path.stem, remarks), encoding="utf-8")
    print(f"gridwatch: wrote {path}: {summary}", file=sys.stderr)


def _chosen_witness(result: CaseResult, wanted: str | None) -> tuple[Scenario, str] | None:
    kind, _, element = (wanted or "").partition(":")
    for position in [result.catalogue.position(kind, element)] if wanted else most_pressing_first(result):
        quantity = result.quantity_at(position)
        if quantity.witness:
            return (
                quantity.witness.scenario,
                f"{quantity.kind} of {quantity.element} is {quantity.witness.value:.9g}",
            )
    if result.unsolvable and not wanted:
        return result.unsolvable, "no power-flow solution was found"
    return None
