"""Place the configured assets on a network, taking over what the file already has."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from gridwatch.arrays import Ints
from gridwatch.bounds.injections import Input
from gridwatch.config.grid import AssetConfig, GridConfig
from gridwatch.errors import InputError, located, suggestion
from gridwatch.forecasts.profile import Profile
from gridwatch.network.model import Network
from gridwatch.network.reach import beyond

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Asset(Profile):
    """A profile with its place on the network."""

    input: Input
    usual: float  # what the network file has, which stands in for a missing forecast
    fixed_q_mvar: float  # what stays in the network, whatever the active power
    generator: str | None
    q_error_mvar: float
    curtailable: bool
    reactive_support_mvar: float
    telemetry_max_age: float

    @property
    def reactive_input(self) -> Input:
        """Reactive power that moves by itself, shared among the buses as the active power is."""
        return replace(
            self.input, weights=tuple(1j * weight.real for weight in self.input.weights), reactive=True
        )

    @property
    def q_per_p(self) -> float:
        total = sum(self.input.weights)
        return total.imag / total.real


@dataclass(frozen=True)
class _Site:
    """What an asset finds where it is put."""

    buses: Ints
    weights: tuple[complex, ...]
    low: float
    high: float
    usual: float = 0.0
    fixed_q_mvar: float = 0.0
    loads: tuple[str, ...] = ()
    generators: tuple[str, ...] = ()
    guess: float = 0.0


def place_assets(grid: GridConfig, network: Network) -> tuple[Network, tuple[Asset, ...]]:
    """The assets, and the network without what they took over."""
    owners: dict[str, str] = {}
    assets = []
    for config in grid.assets:
        with located(f"grid {grid.name!r}, asset {config.name!r}"):
            if config.bus is not None:
                site = _at_bus(config, network, config.bus)
            elif config.generator is not None:
                _claim(owners, [f"generator {config.generator!r}"], config.name)
                network, site = _take_generator(config, network, config.generator)
            else:
                rows = _loads_of(config, network)
                _claim(owners, [f"load {network.loads.ids[row]!r}" for row in rows], config.name)
                network, site = _take_loads(config, network, rows)
            assets.append(_asset(config, grid, network, site))
    return network, tuple(assets)


def _claim(owners: dict[str, str], elements: list[str], asset: str) -> None:
    for element in elements:
        if owners.setdefault(element, asset) != asset:
            raise InputError(f"{element} is already taken over by asset {owners[element]!r}")


def _at_bus(config: AssetConfig, network: Network, bus: str) -> _Site:
    row = network.buses.position(bus)
    if not network.buses.in_service[row]:
        raise InputError(f"bus {bus!r} is out of service in the network file")
    weight = complex(1, config.q_per_p or 0) * (-1 if config.kind == "load" else 1)
    high = config.capacity_mw or math.inf
    # "other" may be storage, and assuming that it is can only widen the bounds.
    return _Site(np.array([row]), (weight,), -high if config.kind == "other" else 0.0, high)


def _take_generator(config: AssetConfig, network: Network, generator: str) -> tuple[Network, _Site]:
    table, base = network.generators, network.base_mva
    row = table.position(generator)
    if network.buses.slack[table.bus[row]] and table.regulates[row]:
        raise InputError(f"generator {generator!r} balances the network, so it cannot follow a forecast")
    high = config.capacity_mw or float(table.p_max[row]) * base
    guess = float(table.p_guess[row]) * base if high == math.inf else 0.0
    if not 0 < high < math.inf:
        lack = f"the network file gives generator {generator!r} no capacity; add capacity_mw"
        if not guess:
            raise InputError(lack)
        _log.warning("asset %r: %s. Until then, a step that lacks its data is unknown", config.name, lack)
    low = min(float(table.p_min[row]) * base, 0.0)
    if not math.isfinite(low):
        low = -high if config.kind == "other" else 0.0
    running = bool(table.running[row])
    q = float(table.q[row]) if config.q_per_p is None else 0.0
    weights = (complex(1, config.q_per_p or 0),)
    site = _Site(
        table.bus[[row]], weights, low, high, float(table.p[row]) * base * running, q * base * running
    )
    return network.with_generator(generator, p=0.0, q=q), replace(site, generators=(generator,), guess=guess)


def _loads_of(config: AssetConfig, network: Network) -> Ints:
    loads = network.loads
    if config.loads is not None:
        return np.unique([loads.position(load) for load in config.loads])
    if config.area is not None:
        inside = np.array([area == config.area for area in network.buses.area])
        nothing = f"area {config.area!r} has no load{suggestion(config.area, set(network.buses.area))}"
    else:
        inside = beyond(network, str(config.feeder))
        nothing = f"no load is supplied through branch {config.feeder!r} alone"
    rows = np.flatnonzero(inside[loads.bus] & loads.in_service)
    if not len(rows):
        raise InputError(nothing)
    return rows


def _take_loads(config: AssetConfig, network: Network, rows: Ints) -> tuple[Network, _Site]:
    """The loads keep their shares of the total, and their power factors."""
    loads, base = network.loads, network.base_mva
    power = loads.power[rows]
    total = float(power.real.sum())
    if abs(total) > 1e-6 * np.abs(power).sum():
        shares, kept = power / total, np.zeros(len(rows), complex)
    elif power.real.any():
        raise InputError(
            "these loads add up to nothing in the network file, so they have no shares of a total"
        )
    else:
        shares, kept = np.full(len(rows), 1 / len(rows), complex), power
    if config.q_per_p is not None:
        shares, kept = shares.real.astype(complex) * complex(1, config.q_per_p), np.zeros(len(rows), complex)
    weights = tuple((-shares).tolist())
    low, fixed = min(total * base, 0.0), float(kept.imag.sum()) * base
    site = _Site(
        loads.bus[rows], weights, low, math.inf, total * base, fixed, tuple(loads.ids[row] for row in rows)
    )
    return replace(network, loads=loads.changed(rows, power=kept)), site


def _asset(config: AssetConfig, grid: GridConfig, network: Network, site: _Site) -> Asset:
    low = site.low if config.min_mw is None else config.min_mw
    high = config.capacity_mw or site.high
    if low > high:
        raise InputError(f"min_mw ({low:g}) is above the capacity ({high:g} MW)")
    buses = tuple(network.buses.ids[row] for row in site.buses)
    return Asset(
        name=config.name,
        kind=config.kind,
        input=Input(config.name, buses, site.weights, loads=site.loads, generators=site.generators),
        low=low,
        high=high,
        guessed_size=site.guess,
        usual=min(max(site.usual, low), high),
        fixed_q_mvar=site.fixed_q_mvar,
        generator=config.generator,
        errors=config.error or getattr(grid.errors, config.kind),
        q_error_mvar=config.q_error_mvar,
        curtailable=config.kind in ("solar", "wind") if config.curtailable is None else config.curtailable,
        reactive_support_mvar=config.reactive_support_mvar,
        telemetry_max_age=(config.telemetry_max_age or grid.telemetry_max_age).total_seconds(),
    )
