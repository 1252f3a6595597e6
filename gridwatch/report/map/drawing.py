"""The map. The network is grey, and only what is abnormal is marked."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gridwatch.arrays import Bools, Floats, Ints
from gridwatch.report.map.drivers import placed_drivers
from gridwatch.report.map.labels import Labels
from gridwatch.report.map.layout import layout_of
from gridwatch.report.map.shapes import Shape, dots, lines, picture, shape
from gridwatch.report.map.sites import closed_links, whole_branch
from gridwatch.report.map.situation import Extreme, Situation
from gridwatch.security.result import STAKES, VERDICTS, OutageResult
from gridwatch.security.step import Key
from gridwatch.wording import amount, listed, noun

# In pixels.
_BORDER, _BORDER_OF_FEW = 24, 64
_LANE = 9
_TARGET = 8  # its radius
_WIDEST_STEP = 130  # between two sites of a tree

_FEW_SITES = 150  # in sight; so few are each drawn as a dot
_NAMED_SITES = 45
_MOST_TARGETS = 150
_OTHER_TROUBLES = 3
_MOST_OUTAGES = 6
_LOW_KV = 1.0


class Map:
    """One view of a grid. `box` is the part of its layout to show: left and top, then right and bottom."""

    def __init__(self, situation: Situation, size: tuple[int, int], box: Floats | None = None) -> None:
        self._situation, self._sites, self._network = situation, situation.sites, situation.network
        self.layout, self.size = layout_of(situation.network), np.array(size, float)
        self.box = self._around(self.layout.places) if box is None else box
        scale = self.size / (self.box[1] - self.box[0])
        self._places = (self.layout.places - self.box[0]) * scale
        routes = (self.layout.routes - self.box[0]) * scale
        along = (routes[:, 2] - routes[:, 1]) @ np.array([1, 1j])
        along *= np.where((along.real < 0) | ((along.real == 0) & (along.imag < 0)), -1, 1)
        aside = 1j * along / np.abs(along).clip(_LANE) * self._sites.lanes * _LANE
        self._routes = routes + np.column_stack([aside.real, aside.imag])[:, None]
        self._middles = self._routes[:, 1:].mean(axis=1)
        self._in_sight = self._within(self._places)
        self._is_sparse = self._in_sight.sum() <= _FEW_SITES

    def _around(self, places: Floats) -> Floats:
        """The box that shows these. Only a tree may be stretched."""
        low, high = places.min(axis=0), places.max(axis=0)
        border = np.minimum(_BORDER_OF_FEW if len(places) <= _NAMED_SITES else _BORDER, self.size / 4)
        per_pixel = (high - low) / (self.size - 2 * border)
        if self.layout.kind == "tree":
            steps = [np.diff(np.unique(axis)).min(initial=1) for axis in self.layout.places.T]
            per_pixel = np.maximum(per_pixel, np.array(steps) / _WIDEST_STEP)
        else:
            per_pixel[:] = max(per_pixel.max(), 1e-5)
        return np.asarray((low + high) / 2 + np.outer([-0.5, 0.5], per_pixel * self.size))

    def on_feeder(self, focus: Key) -> "Map":
        """Closer in, unless all is easy to see as it is."""
        if len(self._sites) <= _NAMED_SITES:
            return self
        places = [self.layout.places[self._feeder_sites(focus)]]
        if noun(focus[0]) == "branch":
            places.append(self.layout.routes[self._situation.row_of(focus)])
        return Map(self._situation, (int(self.size[0]), int(self.size[1])), self._around(np.vstack(places)))

    def whole(self, step: int | None, focus: Key | None) -> Shape:
        layers = [*self.wires(focus), *self.marks(step, focus), *self._targets(step)]
        return self.picture(layers)

    def picture(self, layers: list[Shape | None]) -> Shape:
        style = "network" if self._is_sparse else "network dense"
        return picture(style, self.size, "The network, with what is abnormal marked", layers)

    def wires(self, focus: Key | None) -> list[Shape | None]:
        """What is the same in every step. The feeder in focus is darker."""
        sites, buses = self._sites, self._network.buses
        kv = buses.base_kv[sites.bus][sites.ends].max(axis=0)
        minor = (kv < _LOW_KV) & (kv >= _LOW_KV).any() & (not self._is_sparse)
        own = np.zeros(len(sites), bool)
        own[self._feeder_sites(focus) if focus else slice(None)] = True
        chosen, closed = own[sites.ends].any(axis=0), closed_links(self._network)
        return [
            self._links("wire minor", closed & minor & ~chosen),
            self._links("wire open", ~closed),
            self._links("wire", closed & ~minor & ~chosen),
            self._links("wire minor chosen", closed & minor & chosen),
            self._links("wire chosen", closed & ~minor & chosen),
            dots("site", self._places[self._in_sight]) if self._is_sparse else None,
            dots("source", self._places[sites.of_bus[buses.slack]]),
        ]

    def marks(self, step: int | None, focus: Key | None) -> list[Shape | None]:
        """In this step, or the worst of all steps."""
        situation, labels = self._situation, Labels(self.size)
        labels.avoid(self._inked, 1.5 if self._is_sparse else 0.3)
        labels.avoid(self._places[self._in_sight & self._is_sparse], 5, reach=1)
        cells = situation.cells(step)
        ranks, after = situation.ranks[cells], situation.after[cells]
        labels.avoid(self._points[STAKES[ranks] > 0], 4, reach=1)
        column = situation.columns.get(focus) if focus else None
        extreme = None if column is None else situation.extreme(column, step)
        outage = self._outage(step, extreme)
        shapes = [*self._dead(step, outage), *self._abnormal(ranks, after)]
        notes = [
            *self._focus(focus, extreme),
            *self._outages(step, outage),
            *self._drivers(extreme),
            *self._other_troubles(step, focus),
        ]
        labels.avoid(np.array([at for at, *_ in notes]).reshape(-1, 2), 30, reach=4)
        shapes += [symbol for _, symbol, _, _ in notes]
        # The first gets the best place, and lies over the lines that lead to the others.
        shapes += [labels.boxed(style, at, texts) for at, _, style, texts in notes if texts][::-1]
        return [*shapes, *self._names(labels, self._site_of(focus))]

    def _within(self, points: Floats) -> Bools:
        return np.asarray(((points >= 0) & (points <= self.size)).all(axis=-1))

    def _links(self, style: str, chosen: Bools | Ints) -> Shape | None:
        """With half a view to spare on each side, for when it is dragged."""
        routes = self._routes[chosen]
        near = (routes.max(axis=1) > -self.size / 2) & (routes.min(axis=1) < 1.5 * self.size)
        long = (np.rint(routes[:, 0]) != np.rint(routes[:, 2])).any(axis=1) | ("wire" not in style)
        return lines(style, routes[near.all(axis=1) & long])

    def _feeder_sites(self, focus: Key) -> Ints:
        situation = self._situation
        return np.unique(self._sites.of_bus[situation.feeders.of_bus == situation.feeder_of(focus)])

    def _site_of(self, key: Key | None) -> int | None:
        is_bus = key and noun(key[0]) == "bus"
        return int(self._sites.of_bus[self._situation.row_of(key)]) if key and is_bus else None

    def _at_bus(self, bus: str) -> Floats:
        return np.asarray(self._places[self._sites.of_bus[self._network.buses.position(bus)]])

    @cached_property
    def _points(self) -> Floats:
        """By quantity."""
        rows, of_branch = self._situation.rows, self._situation.of_branch
        points = np.zeros((len(rows), 2))
        points[of_branch] = self._middles[rows[of_branch]]
        points[~of_branch] = self._places[self._sites.of_bus[rows[~of_branch]]]
        return points

    @cached_property
    def _inked(self) -> Floats:
        routes = self._routes[self._within(self._routes).any(axis=1)]
        along = np.linspace(routes[:, :2], routes[:, 1:], 60 if self._is_sparse else 4).reshape(-1, 2)
        return np.unique(np.rint(along) @ np.array([1, 1j])).view(float).reshape(-1, 2)

    def _abnormal(self, ranks: Ints, after: Bools) -> Iterator[Shape | None]:
        """The worst comes last, and so lies on top."""
        rows, of_branch, seen = self._situation.rows, self._situation.of_branch, self._within(self._points)
        for rank, is_after in sorted(
            {*zip(ranks[ranks > 0].tolist(), after[ranks > 0].tolist(), strict=True)}
        ):
            own, style = (ranks == rank) & (after == is_after), f"{VERDICTS[rank]}{' after' * is_after}"
            yield self._links(f"branch {style}", rows[own & of_branch])
            points = self._points[own & ~of_branch & seen]
            yield dots(f"bus {style}", points if self._is_sparse else np.rint(points / 2) * 2)
            yield dots("hollow", points) if is_after else None

    def _outage(self, step: int | None, extreme: Extreme | None) -> OutageResult | None:
        """The one that was asked for, or else the one behind the trouble in focus."""
        situation = self._situation
        if situation.outage is None:
            return extreme.outage if extreme and extreme.verdict.at_stake else None
        return next((each for at in situation.steps(step) for each in situation.outages_in(at)), None)

    def _dead(self, step: int | None, outage: OutageResult | None) -> Iterator[Shape | None]:
        buses = [*self._situation.unsupplied(step), *(outage.loss.buses if outage and outage.loss else ())]
        dead = np.zeros(len(self._sites), bool)
        dead[self._sites.of_bus[[self._network.buses.position(bus) for bus in buses]]] = True
        yield self._links("dead unknown", dead[self._sites.ends[0]] & dead[self._sites.ends[1]])
        yield dots("bus unknown", self._places[dead & self._in_sight])
        yield self._links("wire chosen", ~self._situation.opened(step) & ~closed_links(self._network))

    # Each note is a place, its symbol, and the style and the lines of its label.

    def _focus(self, focus: Key | None, extreme: Extreme | None) -> "Iterator[_Note]":
        if focus is None:
            return
        situation, site = self._situation, self._site_of(focus)
        at = self._middles[situation.row_of(focus)] if site is None else self._places[site]
        texts = [situation.label(focus), *([extreme.against_limit] if extreme else [])]
        if extreme and (steps := situation.at_stake(situation.columns[focus])):
            texts.append(f"at stake {situation.when(steps)}")
        ring = shape("circle", "ring", cx=at[0], cy=at[1], r=11)
        yield at, ring, f"focus {extreme.verdict if extreme else ''}", texts

    def _outages(self, step: int | None, shown: OutageResult | None) -> "Iterator[_Note]":
        """What is out of service, the contingency that is shown, and those that leave no solution."""
        situation, network = self._situation, self._network
        every = (each for at in situation.steps(step) for each in situation.outages_in(at))
        fatal = {each.contingency: each for each in every if each.no_solution}
        supposed = ({shown.contingency: shown} if shown else {}) | fatal
        for outage in list(supposed.values())[:_MOST_OUTAGES]:
            contingency, generators = outage.contingency, network.generators
            places = [self._middles[network.branches.position(each)] for each in contingency.branches]
            buses = [generators.bus[generators.position(each)] for each in contingency.generators]
            parts = [f"branch {each}" for each in contingency.branches]
            parts += [f"generator {each}" for each in contingency.generators]
            texts = [f"{contingency.name}: if {listed(parts, 2)} {'trips' if len(parts) == 1 else 'trip'}"]
            if outage.no_solution:
                texts.append("no solution")
            elif outage.loss:
                texts.append(f"{amount(outage.loss.load_mw)} MW of load is cut off")
            for order, at in enumerate([*places, *self._places[self._sites.of_bus[buses]]]):
                yield at, _cross(at), "outage", [] if order else texts
        opened = situation.opened(step) & closed_links(network)
        count = len(network.branches)
        names = {whole_branch(network, row): row for row in np.flatnonzero(opened[:count]).tolist()}
        if not network.wiring:  # where a switch is a line
            couplers = np.flatnonzero((opened & (self._sites.ends[0] != self._sites.ends[1]))[count:])
            names |= {f"switch {network.switches.ids[row]}": count + row for row in couplers.tolist()}
        for order, (name, link) in enumerate(names.items()):
            texts = []
            if order < _MOST_OUTAGES:
                steps = [at for at in situation.steps(None) if situation.opened(at)[link]]
                texts = [f"{'branch ' * (link < count)}{name} is out", situation.when(steps)]
            yield self._middles[link], _cross(self._middles[link]), "outage", texts

    def _drivers(self, extreme: Extreme | None) -> "Iterator[_Note]":
        if not (extreme and extreme.witness):
            return
        own = self._situation.feeders.of_bus == self._situation.feeder_of(extreme.key)
        for driver in placed_drivers(extreme.witness, lambda bus: own[self._network.buses.position(bus)]):
            for order, bus in enumerate(driver.buses):
                x, y = at = self._at_bus(bus)
                arrow = "m0 22l-6-11h12z" if driver.consumes else "m0-22l-6 11h12z"
                yield (
                    at,
                    shape("path", "driver", d=f"M{x:.0f} {y:.0f}{arrow}"),
                    "driven",
                    [] if order else driver.texts[: 1 if len(self._sites) <= _NAMED_SITES else 2],
                )

    def _other_troubles(self, step: int | None, focus: Key | None) -> "Iterator[_Note]":
        situation = self._situation
        own = situation.feeder_of(focus) if focus else None
        worst = situation.worst_by_feeder(step)
        for column in [each for each in worst if situation.feeder[each] != own][:_OTHER_TROUBLES]:
            if (extreme := situation.extreme(column, step)).verdict.at_stake:
                feeder = situation.feeders.all[situation.feeder[column]]
                yield self._points[column], None, extreme.verdict, [feeder.name, extreme.reach]

    def _names(self, labels: Labels, named: int | None) -> Iterator[Shape | None]:
        buses = self._network.buses
        sources = self._sites.of_bus[buses.slack]
        few = (
            np.flatnonzero(self._in_sight) if self._in_sight.sum() <= _NAMED_SITES else sources[:_NAMED_SITES]
        )
        for site in few.tolist():
            row = self._sites.bus[site]
            if site != named and (self._network.wiring or not buses.internal[row]):
                yield labels.plain(self._places[site], buses.names[row] or buses.ids[row])

    def _targets(self, step: int | None) -> Iterator[Shape]:
        """What can be pointed at and clicked. Of neighbours, the worst, and a bus before a branch."""
        situation = self._situation
        order = situation.worst_first(step)
        order = order[
            np.lexsort((situation.of_branch[order], -situation.ranks[situation.cells(step)][order]))
        ]
        order, cell = order[self._within(self._points[order])], _TARGET if self._is_sparse else 2 * _TARGET
        first = np.unique((self._points[order] // cell) @ np.array([1, 1j]), return_index=True)[1]
        for column in order[np.sort(first)][:_MOST_TARGETS][::-1].tolist():
            extreme, (x, y) = situation.extreme(column, step), self._points[column]
            title = shape("title", "", f"{extreme.label}: {extreme.against_limit}")
            kind, element = extreme.key
            yield shape(
                "circle", "target", title, cx=x, cy=y, r=_TARGET, data_kind=kind, data_element=element
            )


_Note = tuple[Floats, Shape | None, str, list[str]]


def _cross(at: Floats) -> Shape:
    return shape("path", "cross", d=f"M{at[0]:.0f} {at[1]:.0f}m-7-7l14 14m0-14l-14 14")
