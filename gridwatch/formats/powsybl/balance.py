"""Give each island a reference bus. Many IIDM, CGMES and UCTE files name none."""

from collections import defaultdict
from math import inf

from gridwatch.errors import InputError
from gridwatch.formats.builder import Generator
from gridwatch.formats.powsybl.grid import IidmBuilder
from gridwatch.formats.powsybl.injections import regulate

_NEGLIGIBLE_MW = 1e-3


def choose_references(grid: IidmBuilder) -> None:
    islands: dict[str, list[Generator]] = defaultdict(list)
    for generator in grid.generators:
        if generator.running and (island := grid.island(generator.bus)):
            islands[island].append(generator)
    machines = {row.index for row in grid.rows("generators")}
    priorities = grid.document.extension("referencePriorities")
    ranks = {name: row.number("priority") or inf for name, row in priorities.items()}  # 1 is first, 0 never

    def fitness(generator: Generator) -> tuple[float, ...]:
        """A reference has no reactive limits, so one that needs none is better; then the largest."""
        stated = -ranks.get(generator.id, inf), generator.id in machines, generator.regulates
        return *stated, _is_inside_limits(grid, generator), generator.p_max, generator.p

    without_range = {generator.id: row for row, generator in grid.without_range}
    for generators in islands.values():
        holding = [each for each in generators if each.regulates or each.id in without_range]
        named = [each for node in grid.slack_nodes for each in holding if grid.node(each.bus) == node]
        if named:
            _take_named(grid, named)
        elif holding:
            _share_imbalance(grid, generators)
            reference = max(holding, key=fitness)
            if row := without_range.pop(reference.id, None):
                regulate(grid, reference, row, row.positive("target_v"))
            grid.buses[reference.bus].slack = True
            grid.approximate(
                f"bus {grid.buses[reference.bus].id}",
                f"the file names no slack generator in its island, so {reference.id} here is the reference",
            )
    for row in without_range.values():
        grid.approximate(row.place, "with a reactive range under 1 Mvar, it counts as not regulating")
    if not any(each.regulates and grid.buses[each.bus].slack for each in grid.generators):
        raise InputError("no generator regulates a voltage, so nothing can be the reference", grid.file)


def _take_named(grid: IidmBuilder, named: list[Generator]) -> None:
    grid.buses[named[0].bus].slack = True
    for other in named:
        if grid.node(other.bus) != grid.node(named[0].bus):
            first = grid.buses[named[0].bus].id
            grid.approximate(f"generator {other.id}", f"it is a further slack; only bus {first} balances")


def _share_imbalance(grid: IidmBuilder, generators: list[Generator]) -> None:
    """Without a slack, a file's set-points need not add up. They are balanced once, as pypowsybl does it."""
    for generator in generators:
        solved = grid.solution_at(generator.bus).injected_mva.get(generator.id)
        scheduled = generator.p * grid.base_mva
        if solved is not None and abs(solved.real - scheduled) > _NEGLIGIBLE_MW:
            generator.p = solved.real / grid.base_mva
            grid.approximate(
                f"generator {generator.id}",
                f"its share of the file's imbalance moves it from {scheduled:.3f} to {solved.real:.3f} MW",
            )


def _is_inside_limits(grid: IidmBuilder, generator: Generator) -> bool:
    solved = grid.solution_at(generator.bus).injected_mva.get(generator.id, 0j).imag / grid.base_mva
    margin = 0.01 / grid.base_mva
    return generator.q_min + margin < solved < generator.q_max - margin
