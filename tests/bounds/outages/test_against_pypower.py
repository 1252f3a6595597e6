"""Each outage of random meshed grids, solved by itself in PYPOWER at the set's corners and inside it."""

from collections import Counter
from itertools import product

import numpy as np
import pytest

from gridwatch.bounds.options import Options
from gridwatch.network.contingency import Criterion
from gridwatch.security.assess import assess_network
from tests.support.networks import network
from tests.support.pypower_outages import random_study, solved_after

SEEDS = (2, 4, 5)  # small grids, with each kind of balance
LIMITS = {"vm_pu": (0.94, 1.06), "loading_ratio": (0, 1)}


def compared(seed):
    rng, case, injections, outages = random_study(seed)
    shared, counts, names = seed % 2 == 1, Counter(), [item.name for item in injections.inputs]
    options = Options(
        balance="generators" if shared else "slack", criterion=Criterion(outages), witnesses=seed % 4 < 2
    )
    points = [*product(*np.transpose(injections.region.limits())), *injections.region.sample(rng, 1)]
    for outage in assess_network(network(case), injections, options).contingencies:
        found, entry, where = outage.case, outage.to_dict(), (seed, outage.contingency.name)
        counts.update(outages=1, proven=found.proven, islands=bool(outage.loss))
        if not found.proven:
            assert found.verdict != "safe", where
            continue
        at_stake = {(each["kind"], each["element"]) for each in entry["at_stake"]}
        for point in points:
            truth, lost = solved_after(case, outage.contingency, dict(zip(names, point, strict=True)), shared)
            assert entry.get("lost_load_mw", 0) == pytest.approx(lost), where
            for (kind, element), value in truth.items():
                low, high = (entry["vm_min_pu"], entry["vm_max_pu"]) if kind == "vm_pu" else (0, entry[kind])
                assert low - 1e-8 <= value <= high + 1e-8, where
                if not LIMITS[kind][0] <= value <= LIMITS[kind][1]:
                    assert (kind, element) in at_stake, where
                    assert found.verdict in ("at_risk", "violated") or not options.witnesses, where
        for each in (each for each in found.quantities if each.witness):
            truth, _ = solved_after(case, outage.contingency, each.witness.p_mw, shared)
            assert truth[each.kind, each.element] == pytest.approx(each.witness.value, abs=1e-6), where
            counts.update(witnesses=1)
        counts.update(safe=found.verdict == "safe", generators=bool(outage.contingency.generators))
    return counts


def test_nothing_is_missed_and_every_witness_replays():
    counts = sum(map(compared, SEEDS), Counter())
    assert counts["proven"] > 0.9 * counts["outages"]
    assert all(counts[kind] for kind in ("safe", "witnesses", "islands", "generators"))
