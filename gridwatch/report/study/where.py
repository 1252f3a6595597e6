"""The report's map: the worst of the day, a layer for each step, the feeders, and the worst one's profile."""

from dataclasses import dataclass

from gridwatch.report.map.drawing import Map
from gridwatch.report.map.profile import Profile, profile_of
from gridwatch.report.map.ranking import RankedFeeder, ranked_feeders
from gridwatch.report.map.shapes import Shape
from gridwatch.report.map.situation import Situation
from gridwatch.study.result import Study

_MAP, _PROFILE = (680, 480), (440, 250)
_FEEDERS = 8


@dataclass(frozen=True)
class Where:
    is_schematic: bool
    wires: Shape
    day: Shape
    steps: list[Shape]
    profile: Profile | None
    feeders: list[RankedFeeder]
    feeder_count: int


def where(study: Study) -> Where:
    situation = Situation(study.plan.network, study.results, [study.bands], study.when)
    view, focus = Map(situation, _MAP), situation.worst(None)

    def layer(step: int | None) -> Shape:
        in_trouble = step is None or study.results[step].verdict.at_stake
        return view.picture(view.marks(step, situation.worst(step) if in_trouble else None))

    return Where(
        view.layout.kind != "coordinates",
        view.picture(view.wires(focus)),
        layer(None),
        list(map(layer, situation.steps(None))),
        profile_of(situation, None, focus, _PROFILE) if focus else None,
        ranked_feeders(situation, None, _FEEDERS),
        len(situation.worst_by_feeder(None)),
    )
