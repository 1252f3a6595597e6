from datetime import UTC, datetime, timedelta

import pytest

from gridwatch.service.clock import Clock
from gridwatch.service.studies import scheduled as studies
from gridwatch.service.studies.pool import PoolError
from gridwatch.service.studies.workers import InlinePool
from tests.service.rig import InProcess
from tests.support.daemon import Daemon
from tests.support.processes import http
from tests.support.studies import CALM, RISKY, ZONE, grid_text

DAY_AHEAD = '[[grid.study]]\nname = "day-ahead"\nday = "tomorrow"\nat = "14:00"\nweekdays = ["tue"]\n'
HOURLY = '[[grid.study]]\nname = "intraday"\nday = "today"\nevery = "1h"\n'
STUDIES, PV = "gridwatch/feeder/study/+", "gridwatch/feeder/forecast/pv"


class SetClock(Clock):
    """Stands where it is put, on Tuesday 1 June 2027 or after."""

    def __init__(self, text):
        super().__init__()
        self.set(text)

    def set(self, text):
        self._now = datetime.fromisoformat(f"2027-06-{text}").replace(tzinfo=ZONE).astimezone(UTC)

    def now(self):
        return self._now


def settings(folder, schedule):
    return grid_text(folder, extra=schedule).replace(
        "timezone", 'interval = "200ms"\ndeadline = "60s"\nlook_ahead = "15m"\nstep = "1h"\ntimezone'
    )


def forecast(now, values, hours=40):
    point = dict(zip(("p_mw", "p_min_mw", "p_max_mw"), values, strict=True))
    edges = [(now + timedelta(hours=hour)).isoformat() for hour in range(-1, hours)]
    return {
        "issued": now.isoformat(),
        "points": [point | {"start": edges[k], "end": edges[k + 1]} for k in range(hours)],
    }


@pytest.fixture
def quick(monkeypatch):
    """No worker to start, and frequent checks."""
    monkeypatch.setattr(studies, "open_pool", lambda *_, **__: InlinePool())
    monkeypatch.setattr(studies, "CHECK_EVERY", 0.1)


def pending(daemon, state):
    return daemon.wait_for(
        lambda: [run for run in daemon.get("/api/v1/studies")["pending"] if run["state"] == state]
    )


def runs(daemon, result):
    return daemon.metric("gridwatch_studies_total", grid="feeder", result=result)


def test_the_real_daemon_publishes_a_study_while_its_cycles_go_on(tmp_path, broker):
    schedule = '[[grid.study]]\nname = "ahead"\nday = "tomorrow"\nat = "00:00"\n'
    with (
        broker.client("gridwatch/feeder/#") as client,
        Daemon(tmp_path, broker.port, settings(tmp_path, schedule)) as daemon,
    ):
        daemon.wait_until_ready()
        client.publish(PV, forecast(datetime.now(UTC), RISKY, hours=52))
        pending(daemon, "running")
        client.forget()
        tomorrow = (datetime.now(ZONE).date() + timedelta(days=1)).isoformat()
        summary = client.wait_for(STUDIES, lambda summary: summary["day"] == tomorrow)
        topics = [message.topic for message in client.messages]
        assert (
            topics[: topics.index("gridwatch/feeder/study/ahead")].count("gridwatch/feeder/assessment") >= 2
        )
        assert (summary["verdict"], summary["guarantee"], summary["complete"]) == ("at_risk", "proven", True)

        assert daemon.get(summary["result"])["steps"][0]["remedy"]["status"] == "proven"
        assert "<h2>Remedies</h2>" in daemon.get(summary["report"])
        assert daemon.get(summary["result"] + "/steps.csv").startswith("start,end,verdict")
        assert http(daemon.url + summary["result"] + "/nothing.csv")[0] == 404
        assert daemon.get("/api/v1/studies")["studies"] == [summary]
        assert runs(daemon, "completed") >= 1
        assert daemon.metric("gridwatch_study_steps", verdict="at_risk") == summary["step_counts"]["at_risk"]
        daemon.wait_for(lambda: list(broker.retained(STUDIES).values()) == [summary])


def test_a_run_waits_for_late_forecasts_and_is_done_once_over_restarts(tmp_path, broker, quick):
    clock = SetClock("01 13:59")
    daemon = InProcess(tmp_path, broker.port, settings(tmp_path, DAY_AHEAD), clock=clock)
    with broker.client(STUDIES) as client:
        with daemon:
            daemon.wait_until_ready()
            assert daemon.get("/api/v1/studies") == {"studies": [], "pending": []}
            clock.set("01 14:00")
            assert "forecasts of pv" in pending(daemon, "waiting")[0]["problem"]
            assert daemon.metric("gridwatch_study_pending_timestamp_seconds") == clock.now().timestamp()
        clock.set("01 17:00")
        with daemon:
            daemon.wait_until_ready()
            pending(daemon, "waiting")
            client.publish(PV, forecast(clock.now(), CALM))
            summary = client.wait_for(STUDIES)
            assert (summary["id"], summary["day"]) == ("day-ahead-20270601T120000Z", "2027-06-02")
            assert (summary["verdict"], summary["step_counts"]) == ("safe", {"safe": 24})
        daemon.configure(settings(tmp_path, DAY_AHEAD + HOURLY))
        with daemon:  # the second schedule's run shows that a check has been made
            client.wait_for(STUDIES, lambda summary: summary["study"] == "intraday")
            listing = daemon.get("/api/v1/grids/feeder/studies")
            assert (listing["studies"][1:], listing["pending"], runs(daemon, "completed")) == (
                [summary],
                [],
                1,
            )


def test_missed_hours_are_made_up_by_one_run_that_says_what_changed(tmp_path, broker, quick):
    clock = SetClock("01 08:10")
    daemon = InProcess(tmp_path, broker.port, settings(tmp_path, HOURLY), clock=clock)
    with broker.client(STUDIES) as client:
        client.publish(PV, forecast(clock.now(), CALM), retain=True)
        with daemon:
            assert client.wait_for(STUDIES)["step_counts"] == {"safe": 16}
        clock.set("01 11:40")
        client.publish(PV, forecast(clock.now(), RISKY), retain=True)
        with daemon:
            summary = client.wait_for(STUDIES, lambda summary: "T11:00" in summary["due"])
            changes = daemon.get(summary["result"])["changes"]
            assert (changes["steps_compared"], changes["new_risks"]) == (13, ["bus-4-overvoltage"])
            assert (runs(daemon, "completed"), runs(daemon, "skipped")) == (1, 2)


def test_forecasts_that_never_come_and_workers_that_fail(tmp_path, broker, quick, monkeypatch):
    def no_workers(*_, **__):
        raise PoolError("no workers today")

    clock = SetClock("01 14:00")
    daemon = InProcess(tmp_path, broker.port, settings(tmp_path, DAY_AHEAD + 'wait = "1h"'), clock=clock)
    with broker.client(STUDIES) as client, daemon:
        pending(daemon, "waiting")
        with monkeypatch.context() as patch:
            patch.setattr(studies, "open_pool", no_workers)
            clock.set("01 15:00")
            assert (pending(daemon, "failed")[0]["problem"], runs(daemon, "failed")) == (
                "no workers today",
                1,
            )
        clock.set("01 15:01")
        summary = client.wait_for(STUDIES)
        assert (summary["verdict"], summary["complete"]) == ("unknown", False)
