"""The least curtailment, with reactive support, that makes a whole set of injections safe.

Each round takes the bounds of the last capped set, moves them by the AC sensitivities in a linear
program, and proves the set that the program chooses. The program only proposes. A remedy is always a
set that was assessed and found safe.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.case import bound_case
from gridwatch.bounds.injections import Injections
from gridwatch.bounds.limits import NEAR, TOLERANCE, crossing, excess, near
from gridwatch.bounds.options import Options
from gridwatch.bounds.problem import Problem
from gridwatch.bounds.result import CaseBounds
from gridwatch.dispatch.remedy.levers import Flexibility, Levers
from gridwatch.dispatch.remedy.program import least_cost
from gridwatch.dispatch.remedy.result import Remedy, Status
from gridwatch.network.model import Network

_DEFAULTS = Options()
_ROUNDS = 16
_OVERSHOOT = 0.005  # it doubles with each round that falls short
# What one more proof must promise to save, as a share of the power curtailed or of that left.
_WORTH_A_ROUND = 0.04


def find_remedy(
    cases: Sequence[tuple[Network, CaseBounds]],
    injections: Injections,
    flexibility: Flexibility,
    options: Options = _DEFAULTS,
    out_of_time: Callable[[], bool] | None = None,
) -> Remedy:
    """Each case is a network with its bounds over these injections. The remedy holds in all of them."""
    networks, bounds = zip(*cases, strict=True)
    for bus in (bus for found in bounds for bus in found.unsupplied):
        return Remedy("impossible", reason=f"bus {bus} has no supply")
    search = _RemedySearch(networks, Levers(injections, flexibility), options, out_of_time or (lambda: False))
    with np.errstate(all="ignore"):
        return search.run(bounds)


@dataclass(frozen=True, eq=False)
class _Trial:
    x: Floats
    injections: Injections
    bounds: Sequence[CaseBounds]  # one for each network

    @property
    def holds(self) -> bool:
        """Every bound is inside its limits, be it proven or only estimated."""
        return self.bounded and not any(
            crossing(found.catalogue, found.lower, found.upper).any()
            or crossing(found.catalogue, *found.reached).any()
            or np.isnan(found.upper - found.lower)[~np.isnan(found.nominal)].any()
            for found in self.bounds
        )

    @property
    def worst_excess(self) -> float:
        """In units of NEAR."""
        return max(float(np.fmax.reduce(-found.closeness, initial=-np.inf)) for found in self.bounds)

    @property
    def proven(self) -> bool:
        return all(found.proven for found in self.bounds)

    @property
    def bounded(self) -> bool:
        return all(found.solved and not (found.unsolvable or found.doubtful) for found in self.bounds)

    @property
    def reason(self) -> str | None:
        return next((found.reason for found in self.bounds if found.reason), None)


@dataclass(frozen=True)
class _RemedySearch:
    networks: Sequence[Network]
    levers: Levers
    options: Options
    out_of_time: Callable[[], bool]

    def run(self, bounds: Sequence[CaseBounds]) -> Remedy:
        nothing = np.zeros(len(self.levers))
        trial = _Trial(nothing, self.levers.applied(nothing), bounds)
        best = trial if trial.holds else None
        overshoot, at_first = _OVERSHOOT, trial.worst_excess
        for attempt in range(_ROUNDS if len(self.levers) else 0):
            if self.out_of_time():
                return self._found(best) if best else Remedy("not_found", reason="there was no time")
            model = self._linearised(trial) if trial.bounded else None
            if model is None:  # too much power for a solution, perhaps
                x = self.levers.halved(trial.x) if best is None else (trial.x + best.x) / 2
            else:
                rows, beyond = model
                margin = _margin(rows, beyond, trial.x, overshoot)
                solution = least_cost(self.levers.cost, rows, rows @ trial.x - beyond - margin)
                if solution is None:
                    return self._found(best) if best else Remedy("not_found", reason="the solver failed")
                x = solution.x
            if best and not self._saves_enough(x, best.x):
                break
            if np.abs(x - trial.x).max() < 1e-6:
                break
            trial = self._tried(x, trial)
            if not trial.holds:
                overshoot *= 2
            elif best is None or trial.proven >= best.proven:
                best = trial
                # The gradients were taken nearby, and there is next to no room left to give back.
                if attempt and -trial.worst_excess < _WORTH_A_ROUND / 2 * at_first:
                    break
        return self._found(best) if best else self._none(trial)

    def _saves_enough(self, x: Floats, best: Floats) -> bool:
        cost = self.levers.cost
        return bool(cost @ (best - x) > _WORTH_A_ROUND * min(cost @ best, cost @ (1 - best)))

    def _tried(self, x: Floats, last: _Trial) -> _Trial:
        injections = self.levers.applied(x)
        options = replace(self.options, method="proven", witnesses=True, settle_all=False)
        bounds = [
            bound_case(network, injections, options, start=found.start, out_of_time=self.out_of_time)
            for network, found in zip(self.networks, last.bounds, strict=True)
        ]
        return _Trial(x, injections, bounds)

    def _linearised(self, trial: _Trial) -> tuple[Floats, Floats] | None:
        """For each limit, how x moves the bound towards it, and how far the bound is beyond it now."""
        all_rows, all_beyond = [], []
        for network, found in zip(self.networks, trial.bounds, strict=True):
            beyond = excess(found.catalogue, found.lower, found.upper) - TOLERANCE / 2
            sides, positions = np.nonzero(np.isfinite(beyond))
            problem = Problem(network, trial.injections, self.options, found.start)
            gradients = _outward_gradients(problem, 2.0 * sides - 1, positions)
            if gradients is None:
                return None
            units = near(found.catalogue)[positions]
            all_rows.append(self.levers.effects(gradients) / units[:, None])
            all_beyond.append(beyond[sides, positions] / units)
        return np.vstack(all_rows), np.concatenate(all_beyond)

    def _found(self, trial: _Trial) -> Remedy:
        levers, x = self.levers, trial.x
        most, expected = levers.curtailment_mw(x)
        status: Status = "proven" if trial.proven else "estimated"
        return Remedy(
            status, levers.caps_mw(x), levers.q_mvar(x), most, expected, trial.reason, levers.cap_ratios(x)
        )

    def _none(self, trial: _Trial) -> Remedy:
        """Only an AC solution beyond a limit, with the levers at their best, counts as `impossible`."""
        attempt = "with the best caps and support" if len(self.levers) else "nothing can be curtailed, and"
        if breach := _worst_breach(trial.bounds):
            return Remedy("impossible", reason=f"{attempt} {breach}")
        if not trial.bounded:
            return Remedy("not_found", reason=f"{attempt} {trial.reason}")
        return Remedy("not_found", reason=f"{attempt} a bound still crosses its limit")


def _margin(rows: Floats, beyond: Floats, x: Floats, overshoot: float) -> Floats:
    """How far inside each limit to aim: a share of the way there, and of what the levers do already."""
    way = np.where(beyond > 0, overshoot * beyond, -min(overshoot, 0.5) * beyond)
    least = np.minimum(1e-5, 1e-4 * np.abs(rows).sum(axis=1))  # none for a limit that no lever moves
    return np.asarray(way + _OVERSHOOT / 5 * np.abs(rows @ x) + least)


def _outward_gradients(problem: Problem, signs: Floats, positions: Ints) -> Floats | None:
    """Taken where the set injects most or least, whichever is nearer the limit: a flow may reverse."""
    region = problem.injections.region
    total = np.array([sum(item.weights).real for item in problem.injections.inputs])
    nearest = np.full(len(positions), -np.inf)
    gradients = None
    for values in (region.extreme(total), region.extreme(-total)):
        anchor = problem.visit(region.centre if values is None else values, inside=False)
        if anchor is not None:
            outward = signs * anchor.readout.values[positions]
            nearer, nearest = outward > nearest, np.fmax(outward, nearest)
            gradients = np.zeros((len(positions), len(total))) if gradients is None else gradients
            gradients[nearer] = signs[nearer, None] * np.nan_to_num(anchor.gradients(positions[nearer]))
    return gradients


def _worst_breach(bounds: Sequence[CaseBounds]) -> str | None:
    breaches = []
    for found in bounds:
        listed = found.catalogue
        for (position, side), witness in found.witnesses.items():
            kind, element = listed.kinds[position], listed.elements[position]
            limit = (listed.limit_high if side == "high" else listed.limit_low)[position]
            if kind == "vm_pu":
                text = f"bus {element} can still reach {witness.value:.4f} pu (limit {limit:g})"
            else:
                text = f"branch {element} can still be loaded to {witness.value:.1%}"
            breaches.append((abs(witness.value - limit) / NEAR[kind], text))
    return max(breaches)[1] if breaches else None
