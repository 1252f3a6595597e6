"""A branch's ratings, from the sets of permanent and temporary limits at its ends."""

from collections import defaultdict
from math import inf

from gridwatch.formats.builder import Branch
from gridwatch.formats.powsybl.grid import IidmBuilder
from gridwatch.formats.rows import Row

SIDES = {"1": "ONE", "2": "TWO", "3": "THREE", "": "NONE"}
_PERMANENT = -1
_TIME_TO_ACT_S = 600  # a limit for less than this is for automatic relief, and no emergency rating


class Limits:
    def __init__(self, grid: IidmBuilder) -> None:
        self._grid = grid
        self._sets: dict[tuple[str, str], dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for row in grid.rows("loading_limits"):
            if row.number("value", 0) > 0:
                self._sets[row.index, row.text("side")][row.text("group_name")].append(row)

    def rate(self, branch: Branch, element: str, sides: tuple[str, ...], nameplate_mva: float = 0) -> None:
        """A branch is rated either by current or by apparent power. Other limits are converted."""
        grid, place = self._grid, f"branch {branch.id}"
        ends = [self._applying(place, element, side) for side in sides]
        kinds = {kind for limits in ends for kind, _, _ in limits}
        branch.rated_by_current = "CURRENT" in kinds
        ratings, emergencies = [inf, inf], [inf, inf]
        for end, (limits, bus) in enumerate(zip(ends, (branch.from_bus, branch.to_bus), strict=False)):
            for kind, permanent, temporary in limits:
                unit = grid.current_pu(1 / 1000, bus) if kind == "CURRENT" else 1 / grid.base_mva
                ratings[end] = min(ratings[end], permanent * unit)
                emergencies[end] = min(emergencies[end], temporary * unit)
            if not kinds and nameplate_mva > 0:
                ratings[end] = nameplate_mva / grid.base_mva
        branch.from_rating, branch.to_rating = ratings
        branch.from_emergency, branch.to_emergency = emergencies
        if "ACTIVE_POWER" in kinds:
            grid.approximate(place, "its limit in MW is watched as one in MVA")
        if branch.rated_by_current and len(kinds) > 1:
            grid.approximate(place, "its power limit is watched as a current at nominal voltage")

    def _applying(self, place: str, element: str, side: str) -> list[tuple[str, float, float]]:
        """The kind, the permanent limit and the emergency one, for each kind in each set that applies."""
        document, sets = self._grid.document, self._sets.get((element, SIDES[side]), {})
        # CGMES selects no set, whatever the importer makes of it.
        selected = None if document.is_cgmes else document.hidden.selected_limits.get((element, side))
        found = []
        for rows in sets.values() if selected is None else (sets.get(name, []) for name in selected):
            for row in rows:
                if row.number("acceptable_duration") == _PERMANENT:
                    kind, permanent = row.text("type"), row.number("value")
                    lasting = [
                        each.number("value")
                        for each in rows
                        if each.text("type") == kind and each.number("acceptable_duration") >= _TIME_TO_ACT_S
                    ]
                    found.append((kind, permanent, max(permanent, min(lasting, default=0))))
        if selected is None and len(set(found)) > len({kind for kind, _, _ in found}):
            self._grid.approximate(
                place, "the file selects none of its sets of limits, so the tightest is watched"
            )
        return found
