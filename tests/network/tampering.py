"""Damages a router's XDP table behind its daemon's back, as a faulty line card would."""

import socket
from contextlib import contextmanager

from hlsp.forwarding.xdp.attachments import our_program
from hlsp.forwarding.xdp.forwarder import Forwarder
from hlsp.forwarding.xdp.layout import HAS_LABEL, LABEL_SHIFT
from hlsp.mpls.stack import MAX_LABEL


@contextmanager
def broken(lab, router, label, swap_to=None):
    """The entry for `label` is gone, or it gives out another label."""
    with lab.namespace(router).entered():
        index = socket.if_nametoindex(lab[router].config["interface"][0]["name"])
        forwarder = Forwarder(our_program(index))
    words = forwarder.maps["entries"].memory().cast("Q")
    sound = words[label]
    assert sound
    wrong = sound & ~(MAX_LABEL << LABEL_SHIFT) | (swap_to or 0) << LABEL_SHIFT | HAS_LABEL
    words[label] = 0 if swap_to is None else wrong
    try:
        yield
    finally:
        words[label] = sound
