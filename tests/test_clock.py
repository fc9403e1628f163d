import tracemalloc

from hlsp.clock import Clock, Timer


def test_a_timer_fires_once_at_the_time_that_it_was_last_given():
    clock, fired = Clock(0), []
    timer = Timer(clock, lambda: fired.append(clock.now))
    timer.start(1)
    timer.start(5)
    timer.hasten(3)
    timer.hasten(4)
    for now in range(10):
        clock.now = now
        clock.run_due(10)
    assert fired == [3]


def test_closed_timers_hold_no_memory_however_far_off_they_were():
    clock, fired = Clock(0), []
    Timer(clock, lambda: fired.append("kept")).start(1e6)
    tracemalloc.start()
    for _ in range(20_000):
        timer = Timer(clock, fired.clear)
        timer.start(1e7)
        timer.close()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    clock.now = 1e8
    clock.run_due(10_000)
    assert (held < 1_000_000, fired) == (True, ["kept"])
