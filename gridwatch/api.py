"""`gridwatch.bound`."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike

from gridwatch.bounds.injections import Injections
from gridwatch.bounds.options import Options
from gridwatch.errors import InputError
from gridwatch.grid.controls import controlled
from gridwatch.grid.criterion import criterion_for
from gridwatch.network.model import Network
from gridwatch.security.assess import assess_network
from gridwatch.security.result import CaseResult
from gridwatch.tables.measurements import read_measurements


def bound(
    network: Network,
    injections: Injections | None = None,
    method: str = "proven",
    balance: str | Mapping[str, float] = "slack",
    q_limits: bool = True,
    witnesses: bool = True,
    *,
    p_limits: bool = True,
    split: int = 1,
    samples: int = Options.samples,
    seed: int = Options.seed,
    current_limits_pu: Mapping[str, float] | None = None,
    controls: str | PathLike[str] | None = None,
    fixed_controls: bool = False,
    measurements: str | PathLike[str] | None = None,
    contingencies: str | PathLike[str] | None = None,
    emergency_factor: float = 1.0,
    emergency_vm_min_pu: float | None = None,
    emergency_vm_max_pu: float | None = None,
) -> CaseResult:
    """Bound every voltage and flow of `network` over the set of `injections`.

    `balance` is "slack", "generators", or shares by generator. With `witnesses=False` it gives the
    bounds alone, with no search and no adaptive splitting. `split` cuts the set evenly into that many
    segments along each axis. `samples` and `seed` serve "sampling", and `current_limits_pu`, by bus,
    "lmi". `controls` is a TOML file of controls, and `fixed_controls` holds taps and switched shunts.
    `measurements` is a table of meters, with which the solutions must agree. `contingencies` is "all" or
    a table of outages, after each of which the emergency limits apply.
    Bad input raises `InputError`; a failed solve or proof is in the result.
    """
    if not isinstance(network, Network) or not isinstance(injections, Injections | None):
        raise InputError("bound takes what load_network and read_injections return, not their paths")
    options = Options(
        method=method,
        balance=balance,
        q_limits=q_limits,
        p_limits=p_limits,
        witnesses=witnesses,
        split=split,
        samples=samples,
        seed=seed,
        current_limits_pu=current_limits_pu,
        criterion=criterion_for(
            network, contingencies, emergency_factor, emergency_vm_min_pu, emergency_vm_max_pu
        ),
    )
    if not isinstance(controls, str | PathLike | None):
        raise InputError("controls is the path of a TOML file")
    network, injections = controlled(network, injections or Injections.none(), controls, fixed_controls)
    if not isinstance(measurements, str | PathLike | None):
        raise InputError("measurements is the path of a table")
    if measurements is not None:
        injections = replace(injections, measurements=read_measurements(measurements))
    return assess_network(network, injections, options)
