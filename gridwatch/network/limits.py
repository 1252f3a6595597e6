"""Voltage limits for the buses that have none. With no limit nothing is checked, and so nothing is proven."""

from dataclasses import replace

import numpy as np

from gridwatch.network.derived import derived
from gridwatch.network.model import Network
from gridwatch.wording import listed

VM_MIN, VM_MAX = 0.9, 1.1


def with_default_limits(network: Network) -> Network:
    return derived(network, "default limits", lambda: _filled(network)) or network


def _filled(network: Network) -> Network | None:
    buses = network.buses
    watched = ~buses.internal & buses.in_service
    low = watched & (buses.vm_min <= 0) & (buses.vm_max > VM_MIN)
    high = watched & ~np.isfinite(buses.vm_max) & (buses.vm_min < VM_MAX)
    if not (low | high).any():
        return None
    names = listed(buses.ids[row] for row in np.flatnonzero(low | high))
    note = f"bus {names}: where no voltage limit is given, {VM_MIN} to {VM_MAX} pu is assumed"
    buses = replace(
        buses, vm_min=np.where(low, VM_MIN, buses.vm_min), vm_max=np.where(high, VM_MAX, buses.vm_max)
    )
    return replace(network, buses=buses, approximations=(*network.approximations, note))
