"""The one place that tells a balanced network from a three-phase one, for all that works on both."""

from collections.abc import Callable

from gridwatch.bounds.injections import Injections
from gridwatch.bounds.interface import SomeProblem
from gridwatch.bounds.options import Options
from gridwatch.bounds.phases.problem import PhaseProblem, with_phase_sources, with_phase_starts
from gridwatch.bounds.problem import Problem, model_for
from gridwatch.bounds.sources import with_sources, with_starts
from gridwatch.network.model import Network
from gridwatch.powerflow.point import Start
from gridwatch.sets.covers import CoverCache


def problem_for(
    network: Network,
    injections: Injections,
    options: Options,
    start: Start | None = None,
    covers: CoverCache | None = None,
    out_of_time: Callable[[], bool] | None = None,
) -> SomeProblem:
    kind = PhaseProblem if network.wiring else Problem
    return kind(network, injections, options, start, covers, out_of_time)


def with_source_inputs(injections: Injections, network: Network, options: Options) -> Injections:
    """With an input for each source whose voltage is uncertain."""
    if network.wiring:
        return with_phase_sources(injections, network)
    return with_sources(injections, network, model_for(network, options))


def with_start_inputs(injections: Injections, network: Network, options: Options) -> Injections:
    """With an input for where each regulator starts."""
    if network.wiring:
        return with_phase_starts(injections, network)
    return with_starts(injections, network, model_for(network, options))
