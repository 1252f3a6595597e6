"""Two small grids on which a monitor can be misled, with an independent solution of each."""

from gridwatch.formats.load import load_network
from tests.support.monitor import Room

_HEAD = "function mpc = made_up\nmpc.version = '2';\nmpc.baseMVA = 10;\n"
# A transformer, two lines in parallel to a load, and a weak spur with a solar plant (generator 2) and two
# engines. Generator 3 idles, and generator 4 is stopped. About 3 MW on the spur lifts bus 4 over its limit.
SPUR = f"""{_HEAD}
mpc.bus = [
1 3 0 0 0 0 1 1 0 110 1 1.05 0.95;
2 1 0 0 0 0 1 1 0 20 1 1.05 0.95;
3 1 3 0.5 0 0 1 1 0 20 1 1.05 0.95;
4 1 0 0 0 0 1 1 0 20 1 1.05 0.95;
];
mpc.gen = [
1 3 0 30 -30 1 10 1 30 -30;
4 0 0 0 0 1 10 1 5 0;
4 0 0 0 0 1 10 1 5 0;
4 0 0 0 0 1 10 0 5 0;
];
mpc.branch = [
1 2 0.004 0.04 0 12 0 0 1 0 1 -360 360;
2 3 0.09 0.12 0 2 0 0 0 0 1 -360 360;
2 3 0.09 0.12 0 2 0 0 0 0 1 -360 360;
3 4 0.18 0.1 0 9 0 0 0 0 1 -360 360;
];
"""
# A town whose line needs the output of its small plant (generator 2), and a spur to bus 3.
TOWN = f"""{_HEAD}
mpc.bus = [
1 3 0 0 0 0 1 1 0 20 1 1.05 0.95;
2 2 7 0.4 0 0 1 1 0 20 1 1.05 0.95;
3 1 0 0 0 0 1 1 0 20 1 1.05 0.95;
];
mpc.gen = [1 5.5 0 30 -30 1 10 1 30 -30; 2 1.5 0 1 -1 1 10 1 2 0];
mpc.branch = [1 2 0.01 0.03 0 6.5 0 0 0 0 1 -360 360; 2 3 0.25 0.1 0 9 0 0 0 0 1 -360 360];
"""
SOLAR = {"name": "pv", "generator": 2, "kind": "solar", "capacity_mw": 5}
LOW, HIGH = (0.6, 0.4, 0.8), (4.7, 4.5, 5.0)


def room_on(folder, text, alarms=None, **grid):
    (folder / "made_up.m").write_text(text)
    settings = {"asset": [SOLAR], "vm_max_pu": None, "look_ahead": "4h", "step": "1h"} | grid
    return Room(alarms, load_network(folder / "made_up.m"), **settings)
