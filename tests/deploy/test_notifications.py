"""What reaches the control room, through Mosquitto and through Alertmanager with the shipped routes."""

from tests.deploy import stack
from tests.deploy.stack import Webhook
from tests.service.rig import AT_ONCE, InProcess, wait_for_cycles
from tests.support.alertmanager import Alertmanager
from tests.support.daemon import forecast
from tests.support.networks import branch, bus, case_text, generator, tables

GRID = (
    '[[grid]]\nname = "feeder"\nnetwork = "star.m"\ninterval = "200ms"\ndeadline = "30s"\nlook_ahead = "0s"\n'
)
PLANTS = (13, 14, 23, 33)


def star():
    """Three feeders of three buses in a row, and on the first a spur."""
    lines = [(1 if at == 1 else first + at - 1, first + at) for first in (10, 20, 30) for at in (1, 2, 3)]
    lines.append((11, 14))
    buses = [bus(1, 3), *(bus(end, p=0.01) for _, end in lines)]
    branches = [branch(start, end, 0.001 if start == 1 else 0.02, 0.001) for start, end in lines]
    return case_text(tables(buses, [generator(1)], branches))


def test_three_feeders_give_three_notifications_and_an_acknowledged_one_that_gets_worse_a_fourth(
    tmp_path, broker
):
    (tmp_path / "star.m").write_text(star())
    assets = "".join(
        f'[[grid.asset]]\nname = "pv{at}"\nbus = {at}\nkind = "solar"\ncapacity_mw = 12\n' for at in PLANTS
    )

    def produce(at, p_mw, issued=0.0):
        client.publish(f"gridwatch/feeder/forecast/pv{at}", forecast(p_mw, p_mw, p_mw, issued), retain=True)

    def told():
        """After time for any that is still to come."""
        wait_for_cycles(daemon, 4)
        calls = [
            body["commonAnnotations"]["summary"] for path, body in webhook.calls if path == "/control-room"
        ]
        return [message.payload for message in client.messages], calls

    with Webhook() as webhook, broker.client("gridwatch/feeder/notification") as client:
        quick = {r"group_wait: \w+": "group_wait: 0s", r"group_interval: \w+": "group_interval: 100ms"}
        routes = stack.adapted(
            "alertmanager/alertmanager.yml", quick | {"http://127.0.0.1:5001": webhook.url}
        )
        for at in PLANTS:
            produce(at, 0.0 if at == 14 else 3.0, issued=-60)
        with Alertmanager(tmp_path, routes) as manager:
            pushing = f'[alertmanager]\nurls = ["{manager.url}"]\nalerts = "groups"\n'
            with InProcess(tmp_path, broker.port, pushing + AT_ONCE + GRID + assets) as daemon:
                daemon.wait_for(lambda: len(webhook.calls) >= 3)
                notes, calls = told()
                assert sorted((note["feeder_name"], note["count"], note["severity"]) for note in notes) == [
                    (f"feeder 1-{head}", 2, "critical") for head in (11, 21, 31)
                ]
                assert len(calls) == 3

                for note in notes:
                    assert daemon.post(f"/api/v1/grids/feeder/alarms/{note['id']}/acknowledge")[0] == 200
                produce(14, 2.6, issued=-30)  # a new member, and milder
                produce(13, 2.9)
                daemon.wait_for(lambda: daemon.metric("gridwatch_alerts_unacknowledged") == 1)
                assert list(map(len, told())) == [3, 3]

                produce(14, 7.0)
                daemon.wait_for(lambda: len(webhook.calls) >= 4)
                notes, calls = told()
                assert len(notes) == len(calls) == 4
                for message in (notes[-1]["message"], calls[-1]):
                    assert message.startswith("Overvoltage at bus 14 on feeder 1-11 is expected now.")
