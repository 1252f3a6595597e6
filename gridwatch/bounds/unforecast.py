"""What is certain at the forecast, when some inputs have none and only a stand-in value."""

import numpy as np

from gridwatch.arrays import Floats
from gridwatch.bounds.interface import AnyAnchor, SomeProblem
from gridwatch.bounds.limits import crossing
from gridwatch.bounds.provers import prover_of
from gridwatch.bounds.result import CaseBounds
from gridwatch.sets.convex import Zonotope


def range_at_forecast(problem: SomeProblem, nominal: AnyAnchor, found: CaseBounds) -> Floats | None:
    """Low and high, whatever those inputs do. None where the nominal values tell as much."""
    injections, catalogue = problem.injections, problem.catalogue
    if not injections.unforecast:
        return None
    broken = np.flatnonzero(crossing(catalogue, found.nominal, found.nominal).any(axis=0))
    if not len(broken):
        return None
    ranges, free = np.array([found.lower, found.upper]), list(injections.unforecast)
    if not found.meters.used:  # else the nominal values are an estimate, and no forecast
        ends = np.array([injections.forecast, injections.forecast])
        ends[:, free] = np.array(injections.region.limits())[:, free]
        region = Zonotope.box(*ends)
        anchor = problem.visit(region.centre, inside=False) or nominal
        if enclosure := prover_of(problem).prove(anchor, region):
            ranges = np.array(enclosure.quantities())
    slopes = nominal.gradients(broken)[:, [row for row in free if not injections.unforecast[row]]]
    ranges[0, broken[(slopes < -1e-9).any(axis=1)]] = -np.inf
    ranges[1, broken[(slopes > 1e-9).any(axis=1)]] = np.inf
    return ranges
