import pytest

from hlsp.mpls import stack
from hlsp.mpls.allocator import LabelAllocator, LabelError
from hlsp.mpls.entries import Owner
from hlsp.mpls.stack import StackEntry


def test_a_stack_has_the_bytes_of_rfc_3032():
    entries = [StackEntry(0xFFFFF, 5, 1), StackEntry(16, 0, 64)]
    assert stack.encode(entries) == bytes.fromhex("fffffa01 00010140")
    assert stack.decode(stack.encode(entries) + b"rest") == (entries, b"rest")


def test_a_stack_with_no_bottom_is_an_error():
    with pytest.raises(ValueError, match="no bottom"):
        stack.decode(bytes.fromhex("00010040 0001"))


def test_a_freed_label_rests_before_it_is_given_again():
    labels = LabelAllocator(range(16, 18), hold_down=100)
    assert [labels.allocate(Owner.RSVP, 0), labels.allocate(Owner.LDP, 0)] == [16, 17]
    labels.release(17, 1)
    labels.release(16, 2)
    with pytest.raises(LabelError, match="no label is free from 16 to 17"):
        labels.allocate(Owner.LDP, 100)
    assert labels.allocate(Owner.LDP, 101) == 17


def test_a_static_label_is_not_handed_out_and_cannot_take_one_in_use():
    labels = LabelAllocator(range(16, 20))
    labels.claim(16, Owner.STATIC)
    assert labels.allocate(Owner.RSVP, 0) == 17
    with pytest.raises(LabelError, match="label 17 is in use by rsvp"):
        labels.claim(17, Owner.STATIC)


def test_a_preferred_label_is_given_only_if_an_earlier_daemon_left_it():
    labels = LabelAllocator(range(16, 20))
    labels.claim(19, Owner.STALE)
    assert [labels.allocate(Owner.RSVP, 0, preferred=19) for _ in range(2)] == [19, 16]
