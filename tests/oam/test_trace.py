import pytest

from hlsp.mpls.entries import Entry, Nhlfe, Owner, Tunnel
from hlsp.oam.lsr import Binding
from hlsp.oam.trace import Trace, follow
from hlsp.oam.wire.downstream import Downstream, FecChange
from hlsp.oam.wire.echo import REPLY, Echo, ReturnCode
from tests.oam.routers import ADDRESSES, INNER, OUTER, Network, to


@pytest.mark.parametrize("outer", [41, 0, 3])
@pytest.mark.parametrize("inner", [50, 0, 3])
def test_a_trace_follows_a_nested_lsp_into_its_tunnel_and_out(outer, inner):
    names, steps = Network(outer, inner).trace()
    assert names == "BCDE"
    assert [step.code for step in steps] == [15, 8, 15, 3]
    assert [step.leg.fecs for step in steps] == [(INNER,), (OUTER, INNER), (OUTER, INNER), (INNER,)]
    assert [step.leg.labels for step in steps] == [
        [entry.label for entry in step.reply.received.stack] for step in steps
    ]
    assert not any(step.strayed for step in steps)


def test_a_pipe_hides_the_routers_in_the_tunnel():
    names, steps = Network(pipe=True).trace()
    assert (names, steps[-1].code) == ("BDE", ReturnCode.EGRESS)
    assert not any(step.strayed for step in steps)


def test_a_trace_follows_a_stitched_segment():
    network = Network()
    network.bind("B", INNER, 20, Nhlfe((), Tunnel("outer")))
    network["D"].lfib.set_label(41, Entry((Nhlfe((50,), to("E")),), Owner.RSVP, INNER))
    names, steps = network.trace()
    assert (names, steps[-1].code, steps[-1].leg.fecs) == ("BCDE", ReturnCode.EGRESS, (INNER,))
    assert [step.leg.labels for step in steps] == [[20], [31], [41], [50]]


def test_of_equal_cost_next_hops_the_one_that_was_taken_is_found():
    network = Network()
    network.bind("D", INNER, 40, Nhlfe((77,), to("A")), Nhlfe((50,), to("E")))
    names, steps = network.trace()
    assert (names, steps[-1].code, steps[-1].strayed) == ("BCDE", ReturnCode.EGRESS, False)


def test_a_router_that_does_not_answer_is_passed():
    network = Network()
    network.silent.add("B")
    names, steps = network.trace()
    assert (names, steps[-1].code) == ("*CDE", ReturnCode.EGRESS)


def test_a_trace_gives_up_after_three_silent_hops():
    network = Network()
    network.silent.update("CDE")
    assert network.trace()[0] == "B***"


@pytest.mark.parametrize(("name", "label", "depth"), [("C", 31, 2), ("D", 41, 2), ("D", 40, 1)])
def test_a_missing_entry_is_located_by_router_and_depth(name, label, depth):
    network = Network()
    network[name].lfib.set_label(label, None)
    names, steps = network.trace()
    assert names[-1] == name
    assert (steps[-1].code, steps[-1].reply.return_subcode) == (ReturnCode.NO_LABEL_ENTRY, depth)


def test_a_label_that_is_not_the_fecs_is_located():
    network = Network()
    network["C"].signalling[OUTER] = Binding(32, egress=False)
    names, steps = network.trace()
    assert (names, steps[-1].code, steps[-1].reply.return_subcode) == ("BC", 10, 2)


def test_a_packet_that_comes_another_way_than_announced_is_marked():
    network = Network()
    trace = Trace(INNER, network["A"].downstream(Nhlfe((21,), to("B")), INNER))
    assert trace.record(network.send(trace.request(), 1)[1]) is None
    step = trace.record(network.send(trace.request(), 1)[1])
    assert (step.strayed, step.leg.labels, step.reply.received.stack[0].label) == (True, [21], 20)


def test_the_egress_of_a_tunnel_is_asked_again_about_the_lsp_inside():
    trace = Trace(INNER, Downstream(ADDRESSES["D"], changes=(FecChange(True, OUTER),)))
    assert trace.record(Echo(REPLY, 0, 0, return_code=ReturnCode.EGRESS)) is None
    assert (trace.ttl, trace.request().fecs) == (1, (INNER,))


@pytest.mark.parametrize("changes", [[False], [False, False, True], [True, False]])
def test_fec_changes_that_make_no_sense_are_not_followed(changes):
    changes = tuple(FecChange(push, OUTER) for push in changes)
    assert follow((INNER,), Downstream(ADDRESSES["D"], changes=changes)) is None
