"""The figures of Chen, Jiang and Domínguez-García's ellipsoidal paper."""

from itertools import product

import numpy as np
import pytest

from gridwatch.bounds.injections import Injections
from gridwatch.bounds.options import Options
from gridwatch.bounds.partition import even_parts
from gridwatch.bounds.problem import Problem
from gridwatch.security.assess import assess_network
from gridwatch.sets import covers
from gridwatch.sets.convex import Zonotope
from gridwatch.sets.ellipsoid import Ellipsoid
from tests.support.networks import network, paper_four_bus, plants

CIRCUIT = Zonotope(np.array([5.0, 2.0]), np.array([0.1, 0.1]))
FORECAST = np.array([0.4, 0.3, 0.5])
SKEWED = Zonotope(FORECAST, np.array([[0.08, 0, 0], [0.05, 0.03, 0], [0, 0.07, 0.04]]).T)
FULL_RANGE = plants((2, 0.4, 0, 0.8), (3, 0.3, 0, 0.6), (4, 0.5, 0, 1.0))
EXAMPLE_3 = Injections(FULL_RANGE.inputs, FORECAST, SKEWED)
GRID = network(paper_four_bus())


def vertices(region):
    return region.at(np.array(list(product((-1.0, 1.0), repeat=region.axis_count))))


def solved_vertices(injections):
    problem = Problem(GRID, injections, Options())
    return np.array([problem.measure(problem.solve(values)) for values in vertices(injections.region)])


def test_table_1():
    np.testing.assert_allclose(covers.minimum_trace(CIRCUIT).shape, np.diag([0.02, 0.02]))
    np.testing.assert_allclose(covers.face_tight(CIRCUIT, 1, cap=0.3).shape, np.diag([0.09, 0.01125]))
    np.testing.assert_allclose(covers.face_tight(CIRCUIT, 0, cap=0.3).shape, np.diag([0.01125, 0.09]))


def test_example_2():
    h, cover = np.array([[0.5, -1.0], [0.25, 0.5]]), covers.minimum_trace(CIRCUIT)
    image = Ellipsoid(h @ cover.centre, h @ cover.factor)
    np.testing.assert_allclose(image.shape, [[0.025, -0.0075], [-0.0075, 0.00625]])
    np.testing.assert_allclose(image.centre, [0.5, 2.25])  # misprinted in the paper


def test_example_3_correlates_neighbours_only():
    correlation = np.corrcoef(vertices(SKEWED).T)
    assert correlation[0, 1] > 0.1 and correlation[1, 2] > 0.1
    assert correlation[0, 2] == pytest.approx(0, abs=1e-12)


def test_table_2():
    result = assess_network(GRID, EXAMPLE_3, Options("ellipsoid"))
    for bus, vm, va in (("2", 0.987, -0.124), ("3", 0.972, -0.273), ("4", 0.965, -0.302)):
        assert result.quantity("vm_pu", bus).nominal == pytest.approx(vm, abs=0.001)
        assert result.quantity("va_deg", bus).nominal == pytest.approx(va, abs=0.001)


def test_example_4():
    normals = covers.face_normals(SKEWED)
    np.testing.assert_allclose(normals[:2], [[0.2853, -0.4755, 0.8322], [0, 0.4961, -0.8682]], atol=1e-4)
    result, values = assess_network(GRID, EXAMPLE_3, Options("ellipsoid")), solved_vertices(EXAMPLE_3)
    voltages = result.catalogue.spans["vm_pu"]
    assert np.all((result.lower - 1e-4 <= values)[:, voltages] & (values <= result.upper + 1e-4)[:, voltages])


def test_example_5():
    problem = Problem(GRID, EXAMPLE_3, Options())
    flows = np.arange(len(problem.catalogue))[problem.catalogue.spans["p_from_mw"]]
    printed = [[-1.0070, -1.0212, -1.0265], [-0.0005, -1.0123, -1.0175], [-0.0002, -0.0007, -1.0032]]
    np.testing.assert_allclose(problem.nominal.gradients(flows), printed, atol=0.001)
    result = assess_network(GRID, EXAMPLE_3, Options("ellipsoid"))
    assert (result.verdict, result.guarantee) == ("safe", "estimated")


def test_example_6():
    beta = np.array([0.286, -0.5, 0.167])
    region = Zonotope(FORECAST, np.array([0.07, 0.06, 0.12])).slice(beta - 1, beta + 1)
    np.testing.assert_allclose(region.centre, [0.42, 0.27, 0.52], atol=1e-4)
    injections = Injections(FULL_RANGE.inputs, FORECAST, region)
    result = assess_network(GRID, injections, Options("ellipsoid", cover="volume"))
    flow = result.quantity("p_from_mw", "1")
    assert flow.nominal == pytest.approx(assess_network(GRID, EXAMPLE_3).quantity("p_from_mw", "1").nominal)
    assert (flow.lower + flow.upper) / 2 == pytest.approx(flow.nominal - 0.01, abs=0.001)
    reached = solved_vertices(injections)[:, result.catalogue.position("p_from_mw", "1")]
    assert flow.lower < reached.min() and reached.max() < flow.upper


def test_example_7():
    parts = even_parts(FULL_RANGE.region, 2)
    assert {tuple(np.round(part.centre / FORECAST, 9)) for part in parts} == set(
        product((0.5, 1.5), repeat=3)
    )
    lowest = solved_vertices(FULL_RANGE)[:, 3].min()
    for method in ("linear", "proven"):
        whole, split = (
            assess_network(GRID, FULL_RANGE, Options(method, witnesses=False, split=n)) for n in (1, 2)
        )
        assert abs(split.lower[3] - lowest) < abs(whole.lower[3] - lowest)


@pytest.mark.parametrize("seed", range(6))
def test_every_cover_holds_every_vertex(seed):
    generators = np.random.default_rng(seed).standard_normal((4, 3 + seed % 3))
    generators[:, 0] = (generators[:, 1] + generators[:, 2]) * (seed % 2)  # dependent, or without length
    region = Zonotope(np.ones(4), generators)
    for cover in (covers.minimum_trace(region), covers.minimum_volume(region), covers.face_tight(region, 1)):
        assert all(cover.contains(vertex) for vertex in vertices(region))


def test_the_program_confirms_the_closed_form_and_betters_it_when_skewed():
    lengths = np.array([0.3, 1.0, 2.0])
    shape = covers.solve_vertex_program(np.diag(lengths**2))
    np.testing.assert_allclose(shape, np.diag(lengths.sum() / lengths), rtol=1e-3, atol=1e-3)
    assert (
        np.trace(covers.minimum_trace(SKEWED).shape) < 0.99 * np.linalg.norm(SKEWED.matrix, axis=0).sum() ** 2
    )


def test_the_cache_is_keyed_on_shape_alone():
    cache = covers.CoverCache()
    first = covers.minimum_trace(SKEWED, cache)
    moved = covers.minimum_trace(Zonotope(FORECAST + 1, 3 * SKEWED.axes), cache)
    assert (cache.hits, cache.misses) == (1, 1)
    np.testing.assert_allclose(moved.shape, 9 * first.shape)


def test_the_family_tightens_only_until_the_limits_hold():
    def width(injections, cover):
        voltage = assess_network(GRID, injections, Options("ellipsoid", cover=cover)).quantity("vm_pu", "4")
        return voltage.upper - voltage.lower

    lopsided = plants((2, 0.4, 0, 0.8), (3, 0.3, 0.29, 0.31), (4, 0.5, -0.6, 1.6))
    assert width(lopsided, "faces") < width(lopsided, "trace")
    assert width(EXAMPLE_3, "faces") == width(EXAMPLE_3, "trace")
