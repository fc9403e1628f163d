from hypothesis import given, settings
from hypothesis import strategies as st

from hlsp.te.bandwidth import Booking, Pool


def test_a_shared_reservation_takes_its_largest_at_its_best_priority():
    pool = Pool(100)
    pool.book("old", Booking("session", 60, 5))
    pool.book("new", Booking("session", 40, 2))
    assert pool.unreserved() == (100, 100, 40, 40, 40, 40, 40, 40)
    assert (pool.room("session", 5), pool.room("other", 5), pool.room("other", 1)) == (100, 40, 100)


def test_shedding_takes_the_worst_priority_and_then_the_largest():
    pool = Pool(100)
    for name, bandwidth, priority in (("a", 20, 7), ("b", 30, 7), ("c", 50, 4), ("idle", 0, 7)):
        pool.book(name, Booking(name, bandwidth, priority))
    pool.book("new", Booking("new", 25, 0))
    assert (pool.shed(spare="new"), pool.reserved) == (["b"], 95)


BOOKINGS = st.none() | st.builds(Booking, st.integers(0, 2), st.integers(0, 50), st.integers(0, 7))


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 5), BOOKINGS)))
def test_the_total_is_always_that_of_the_bookings_in_force(steps):
    pool = Pool(1000)
    for holder, booking in steps:
        pool.book(holder, booking)
    held = [booking for booking in dict(steps).values() if booking]
    largest = (max((b.bandwidth for b in held if b.share == s), default=0) for s in range(3))
    assert pool.reserved == sum(largest)
