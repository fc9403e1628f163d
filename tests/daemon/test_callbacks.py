import asyncio
import time

from hlsp.daemon import timer
from hlsp.daemon.timer import DeadlineTimer
from hlsp.events import Event


class Core:
    def __init__(self, faults=0):
        self.deadlines = []
        self.lateness = []
        self.faults = faults
        self.idle = asyncio.Event()
        self.timer = DeadlineTimer(lambda: min(self.deadlines, default=None), self.expire)

    def expect(self, *delays):
        self.deadlines = sorted(time.monotonic() + delay for delay in delays)
        self.timer.rearm()

    def expire(self, now):
        if self.faults:
            self.faults -= 1
            raise ZeroDivisionError
        self.lateness.append(now - self.deadlines.pop(0))
        if not self.deadlines:
            self.idle.set()


def run(core, *schedules):
    async def follow():
        for delays in schedules:
            core.expect(*delays)
        await asyncio.wait_for(core.idle.wait(), 30)

    asyncio.run(follow())
    return core.lateness


def test_a_deadline_that_moves_earlier_is_met():
    assert len(run(Core(), [3600], [0.01, 0.02])) == 2


def test_a_deadline_that_moves_later_does_not_fire_early():
    (lateness,) = run(Core(), [0], [0.05])
    assert lateness >= 0


def test_timers_go_on_after_a_fault_in_the_core(monkeypatch, caplog):
    monkeypatch.setattr(timer, "PAUSE_AFTER_FAULT", 0.05)
    (lateness,) = run(Core(faults=1), [0])
    assert lateness >= 0.04
    assert "ZeroDivisionError" in caplog.text


def test_a_subscriber_that_fails_stops_no_other(caplog):
    event, heard = Event(), []
    event.subscribe(lambda number: 1 / number)
    event.subscribe(heard.append)
    event.emit(0)
    event.unsubscribe(heard.append)
    event.emit(1)
    assert heard == [0]
    assert "ZeroDivisionError" in caplog.text
