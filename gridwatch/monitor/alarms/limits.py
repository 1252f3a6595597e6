"""The alarms about limits: one for each element and side, across the whole look-ahead."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from gridwatch.arrays import Floats, Ints
from gridwatch.bounds.result import Side, Witness
from gridwatch.feeds.messages import topic_level
from gridwatch.monitor.alarms.alarm import SEVERITIES, Alarm
from gridwatch.monitor.alarms.evidence import (
    NO_SOLUTION,
    NOT_PROVEN,
    OUT_OF_TIME,
    PROOF_FAILED,
    Basis,
    Finding,
    Hold,
    Moment,
    hold_for_data,
)
from gridwatch.monitor.snapshot import Bands, Step
from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.network.reach import components
from gridwatch.security.result import VERDICTS, Verdict
from gridwatch.wording import listed

_SIDES: tuple[Side, Side] = ("low", "high")
_CONDITIONS = {("vm_pu", 0): "undervoltage", ("vm_pu", 1): "overvoltage", ("loading_ratio", 1): "overload"}
_VISIBLE = 5e-5  # an effect that shows in a message's digits
_TELLING = 1e-3  # a witness that moves its quantity by less says nothing about the cause
_MOST_OF_THE_WAY = 0.8  # to a limit, from 1 pu or from no load
_NOUNS = {"vm_pu": "bus", "loading_ratio": "branch"}


class LimitWatch:
    """Reads one cycle's steps.

    Steps beyond all data raise nothing here. They would keep every alarm on for as long as the forecasts
    are shorter than the look-ahead, and the alarm for stale inputs tells of them.
    """

    def __init__(self, steps: Sequence[Step], bands: Mapping[str, Bands], moment: Moment) -> None:
        self._steps, self._bands, self._moment = steps, bands, moment
        self._counted = np.array([not step.beyond_data for step in steps])
        self._informed = np.array([not step.blind for step in steps])
        self._levels = np.array(
            [
                [SEVERITIES.index(moment.severity(verdict, step.start)) for verdict in VERDICTS]
                for step in steps
            ]
        )

    def findings(self, starting: bool) -> Iterator[Finding]:
        """While `starting`, retained forecasts are on their way, so a lack of data raises nothing yet."""
        for (kind, side), condition in _CONDITIONS.items():
            bands = self._bands[kind]
            ranks = bands.ranks[side]
            breached = (ranks != Verdict.SAFE.rank) & (ranks != Verdict.UNKNOWN.rank) & self._counted[:, None]
            for column in np.flatnonzero(breached.any(axis=0)).tolist():
                yield self._finding(
                    bands, side, column, condition, np.flatnonzero(breached[:, column]), starting
                )

    def _finding(
        self, bands: Bands, side: int, column: int, condition: str, rows: Ints, starting: bool
    ) -> Finding:
        ranks, margins = bands.ranks[side, rows, column], bands.margins[side, rows, column]
        row = int(rows[np.lexsort((margins, -ranks))[0]])
        step, first, element = self._steps[row], self._steps[rows[0]], bands.elements[column]
        position = step.assessment.catalogue.position(bands.kind, element)
        witness = step.assessment.witnesses.get((position, _SIDES[side]))
        bound, nominal = float(bands.bounds[side, row, column]), float(bands.nominal[row, column])
        reached = witness.value if witness else bound if np.isfinite(bound) else nominal
        verdict, limit = VERDICTS[ranks.max()], float(bands.limits[side, row, column])
        noun, name = _NOUNS[bands.kind], " ".join(bands.names[column].split())
        subject = f"{noun} {element}" + (f" ({name})" if name and name != element else "")
        opening = f"{condition.capitalize()} at {subject} {self._moment.when(first.start)}"
        if step.start > first.start:
            opening += f", worst at {self._moment.clock(step.start)}"
        how_far = _how_far(bands.kind, verdict, nominal, reached, limit)
        alarm = Alarm(
            id=f"{noun}-{topic_level(element)}-{condition}",
            verdict=verdict,
            severity=SEVERITIES[self._levels[rows, ranks].max()],
            kind=bands.kind,
            condition=condition,
            element=element,
            name=name,
            limit=limit,
            worst=reached,
            bound=bound if np.isfinite(bound) else None,
            first_at=first.start,
            worst_at=step.start,
            message=f"{opening}: {how_far}{_why(step, witness)}",
            guarantee=step.guarantee,
            witness=witness.to_dict() if witness else None,
        )
        return Finding(
            alarm,
            basis=self._basis(rows[self._informed[rows]], step, witness),
            tentative=starting and all(self._steps[row].missing for row in rows),
            step=step,
            zone=_zone(step.network, bands.kind, int(bands.rows[column])),
            cause=_cause(step, witness),
            nearly_violated=_is_nearly_violated(bands.kind, side, nominal, limit),
        )

    def _basis(self, rows: Ints, step: Step, witness: Witness | None) -> Basis | None:
        if not len(rows):
            return None
        drivers = witness.drivers if witness else ()
        names = frozenset(item.name for item in drivers or step.injections.inputs)
        lacking = {name for row in (rows[0], rows[-1]) for name in self._steps[row].missing}
        return Basis(
            self._steps[rows[0]].start, self._steps[rows[-1]].end, names - lacking - set(step.missing)
        )

    @cached_property
    def _columns(self) -> dict[str, dict[str, int]]:
        return {kind: {e: column for column, e in enumerate(b.elements)} for kind, b in self._bands.items()}

    @cached_property
    def _failure(self) -> Hold | None:
        failed = any(has_no_solution(step) for step in self._steps if not step.beyond_data)
        return NO_SOLUTION if failed else None

    @cached_property
    def _estimated(self) -> list[Step]:
        finished = (step for step in self._steps if not step.beyond_data and not step.assessment.out_of_time)
        return [step for step in finished if step.guarantee == "estimated"]

    @cached_property
    def _some_proof_failed(self) -> bool:
        return any(step.proof_failed for step in self._estimated)

    @cached_property
    def _doubtful(self) -> list[tuple[int, Step]]:
        """The few steps that could hold an alarm, so that each alarm need not look at all."""
        unknown = sum(
            (bands.ranks == Verdict.UNKNOWN.rank).any(axis=(0, 2)) for bands in self._bands.values()
        )
        rows = zip(self._steps, np.asarray(unknown).tolist(), strict=True)
        return [
            (row, s)
            for row, (s, unsure) in enumerate(rows)
            if unsure or s.missing or s.assessment.out_of_time or s.proof_failed
        ]

    def hold(self, alarm: Alarm, basis: Basis | None) -> Hold | None:
        """Why this cycle is no proof that the alarm is over, or any less severe."""
        column = self._columns[alarm.kind].get(alarm.element or "")
        if column is None:
            return None  # the configuration no longer watches it
        if self._failure:
            return self._failure
        bands, side = self._bands[alarm.kind], int(alarm.condition != "undervoltage")
        if alarm.kind == "vm_pu" and np.isnan(bands.nominal[0, column]) and not self._steps[0].beyond_data:
            return Hold("the bus has no supply")
        for row, step in self._doubtful:
            if not (basis.concerns(step, self._moment.now) if basis else self._counted[row]):
                continue
            if gone := hold_for_data(
                {*step.unbounded, *(basis.assets.intersection(step.missing) if basis else ())}
            ):
                return gone
            if step.assessment.out_of_time:
                return OUT_OF_TIME
            if step.proof_failed:
                return PROOF_FAILED
            unknown = bands.ranks[side, row, column] == Verdict.UNKNOWN.rank
            if not step.assessment.solved or (unknown and np.isfinite(bands.nominal[row, column])):
                return Hold("no bound was found")
        if self._some_proof_failed or (alarm.guarantee == "proven" and self._estimated):
            return NOT_PROVEN
        config = self._moment.config
        deadband = config.deadband_pu if alarm.kind == "vm_pu" else config.deadband_loading
        if deadband and (bands.margins[side, self._counted, column] < deadband).any():
            return Hold("it is inside the deadband", lapses=True)
        return None


def has_no_solution(step: Step) -> bool:
    return step.assessment.unsolvable is not None


def shown(kind: str, value: float) -> str:
    return f"{value:.4f} pu" if kind == "vm_pu" else f"{value:.1%}"


def _how_far(kind: str, verdict: Verdict, nominal: float, reached: float, limit: float) -> str:
    against = f"against a limit of {limit:g} pu" if kind == "vm_pu" else "of its rating"
    if verdict == Verdict.UNDECIDED:
        return f"not ruled out, with a bound of {shown(kind, reached)} {against}"
    if verdict == Verdict.AT_RISK:
        return f"it can reach {shown(kind, reached)} {against}"
    expected = f"it is expected at {shown(kind, nominal)} {against}"
    same = shown(kind, nominal) == shown(kind, reached)
    return expected if same else f"{expected}, and can reach {shown(kind, reached)}"


def _why(step: Step, witness: Witness | None) -> str:
    text = "."
    if witness and (strong := [d for d in witness.drivers[:3] if abs(d.effect) >= _VISIBLE]):
        powers = witness.p_mw
        drivers = [f"{d.name} at {powers[d.name]:.4g} MW" if d.name in powers else d.name for d in strong]
        text = f", driven by {listed(drivers)}."
    if step.missing:
        text += f" There is no usable data for {listed(step.missing)}."
    return text + (" The bounds are estimated, not proven." if step.guarantee == "estimated" else "")


def _cause(step: Step, witness: Witness | None) -> Floats | None:
    if witness is None:
        return None
    moves = np.abs(witness.effects) * np.sign(witness.scenario.values - step.injections.forecast)
    length = float(np.linalg.norm(moves))
    return moves / length if np.abs(moves).sum() >= _TELLING else None


def _is_nearly_violated(kind: str, side: int, nominal: float, limit: float) -> bool:
    at_rest = 1.0 if kind == "vm_pu" else 0.0
    margin = limit - nominal if side else nominal - limit
    return margin <= (1 - _MOST_OF_THE_WAY) * abs(limit - at_rest)


def _zone(network: Network, kind: str, row: int) -> int:
    """Trouble does not spread past a bus whose voltage is held, so those buses part the zones."""

    def zones() -> Ints:
        generators = network.generators
        held = np.zeros(len(network.buses), bool)
        held[generators.bus[generators.running & generators.regulates]] = True
        return np.where(held, -1, components(network, without=held))

    labels = derived(network, "zones", zones)
    buses = [row] if kind == "vm_pu" else [network.branches.from_bus[row], network.branches.to_bus[row]]
    return int(labels[buses].max())
