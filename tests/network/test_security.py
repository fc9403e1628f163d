"""Between real daemons: RSVP INTEGRITY, keys that stay secret, and names that stay text."""

import http.client
import json
import signal
import socket
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from msgspec.structs import replace

from hlsp.client import CommandError
from hlsp.ipv4 import Datagram
from hlsp.rsvp import wire

pytestmark = [pytest.mark.root, pytest.mark.needs("bcc")]

CHAIN = """
version = 1
routers = ["A", "B", "C"]
interface = { rsvp = true }
link = [{ between = ["A", "B", "C"] }]
config.link_policy = { accept_from = ["198.18.0.0/24"] }
lsp = [
    { name = "AC", from = "A", to = "C", path = ["B", "C"], link.id = 1, bidirectional = true },
    { name = "nested", from = "A", to = "C", path = ["AC"], prefixes = ["C"] },
]
"""
OLD = {"id": 1, "algorithm": "hmac-md5", "secret": "the old secret"}
NEW = {"id": 2, "algorithm": "hmac-sha256", "secret": "the new secret"}


def keyed(labs, *keys, **integrity):
    rsvp = {"hello_interval": 0.2, "integrity": {"key": list(keys), **integrity}}
    lab = labs(CHAIN, fork=True, config={"rsvp": rsvp})
    lab.wait_for_lsps()
    return lab


def set_keys(router, *keys):
    router.config["rsvp"] = router.config["rsvp"] | {"integrity": {"key": list(keys)}}
    router.reload()


def refusals(router):
    counts = router.show("counters")["rsvp"]
    return {name: count for name, count in counts.items() if name.startswith("integrity_")}


def messages(tap, sender):
    """Each RSVP message, in an LSP or not, with the frame that carried it."""
    frames = (frame for frame in tap.frames(sender) if frame.payload[0] >> 4 == 4)
    datagrams = ((frame, Datagram.decode(frame.payload)) for frame in frames)
    return [
        (frame, wire.decode(part))
        for frame, ip in datagrams
        if ip.protocol == wire.IP_PROTOCOL
        for part in wire.decode(ip.payload).bundled or [ip.payload]
    ]


def wait_until_signing_with(lab, key):
    def ids(sender):
        found = (message.first(wire.Integrity) for _, message in messages(tap, sender))
        return {integrity.key_id for integrity in found if integrity}

    with lab.tap("A-B") as tap:
        lab.wait(lambda: key["id"] in ids("A") & ids("B"))


def send(lab, frame):
    """From A to B, as if A's daemon had."""
    with lab.namespace("A").entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
        link.sendto(frame, ("to-B", 0))


def scrape(lab, router):
    connection = http.client.HTTPConnection("127.0.0.1", 9107, timeout=30)
    with lab.namespace(router).entered(), closing(connection):
        connection.request("GET", "/metrics")
        return connection.getresponse().read().decode()


def test_a_key_is_changed_by_three_reloads_and_no_message_is_refused(labs):
    lab = keyed(labs, OLD)
    with lab.stream("A", "C") as stream:
        for keys in ((OLD, NEW), (NEW, OLD), (NEW,)):
            for router in lab.routers.values():
                set_keys(router, *keys)
            wait_until_signing_with(lab, keys[0])
        stream.flow()
    assert stream.lost == 0
    assert [refusals(router) for router in lab.routers.values()] == [{}, {}, {}]


def test_a_newer_key_takes_over_by_itself(labs):
    lab = keyed(labs, OLD)
    for router in lab.routers.values():
        set_keys(router, OLD, NEW)
    now = datetime.now(UTC)
    start, end = now - timedelta(minutes=5), now + timedelta(minutes=5, seconds=2)
    for router in lab.routers.values():
        set_keys(router, OLD | {"end": end}, NEW | {"start": start})
    wait_until_signing_with(lab, NEW)
    assert [refusals(router) for router in lab.routers.values()] == [{}, {}, {}]


@pytest.mark.parametrize(
    ("keys", "counter"), [([], "integrity_missing"), ([NEW], "integrity_wrong")]
)
def test_a_neighbour_without_the_key_signals_nothing(labs, keys, counter):
    lab = labs(CHAIN, fork=True, start=False, config={"rsvp": {"integrity": {"key": [OLD]}}})
    lab["A"].config["rsvp"] = {"integrity": {"key": keys}}
    for router in reversed(lab.routers.values()):
        router.start()
    lab.wait(lambda: counter in refusals(lab["B"]))
    assert lab["B"].lsps() == {}
    set_keys(lab["A"], OLD)
    lab.wait_for_lsps()


def test_a_recorded_tear_is_refused_even_after_a_restart(labs):
    lab = keyed(labs, NEW, challenge=True)
    a, b = lab["A"], lab["B"]
    extra = "extra", str(lab.address("B"))
    with lab.tap("A-B") as tap:
        a.client.add_lsp(*extra)
        lab.wait_for_lsps("extra")
        a.client.remove_lsp("extra")
        lab.wait(lambda: "extra" not in b.lsps())
    tear = next(f for f, m in messages(tap, "A") if m.type == wire.MessageType.PATH_TEAR)
    a.client.add_lsp(*extra)
    for restart in (False, True):
        if restart:
            b.restart()
        lab.wait(lambda: "extra" in b.lsps())
        before = refusals(b).get("integrity_replay", 0)
        send(lab, tear.data)
        lab.wait(lambda before=before: refusals(b).get("integrity_replay", 0) > before)
        assert "extra" in b.lsps()


def test_no_key_appears_in_any_output(labs):
    config = {
        "log_level": "debug",
        "metrics": {"port": 9107},
        "ldp": {"password": "an ldp secret"},
        "rsvp": {"integrity": {"key": [OLD]}},
    }
    lab = labs(CHAIN, fork=True, routing="shortest-path", interface={"ldp": True}, config=config)
    b = lab["B"]
    lab.wait_for_lsps()
    lab.wait(lambda: [peer["state"] for peer in b.show("ldp neighbors")] == ["operational"] * 2)
    with pytest.raises(CommandError) as unknown:
        b.client.call("help")
    views = [name for name in str(unknown.value).split(", ") if name.startswith("show ")]
    assert {"show ldp neighbors", "show rsvp neighbors"} < set(views)
    output = [json.dumps(b.client.call(view)) for view in views]
    for wrong in ({"id": -1}, {"secret": ["a secret"]}, {"algorithm": "a secret"}):
        with pytest.raises(CommandError) as refusal:
            set_keys(b, OLD | wrong)
        output.append(str(refusal.value).replace("secret: ", ""))
    output.append(scrape(lab, "B"))
    assert b.stop(signal.SIGUSR2) == 0
    output += [b.log.replace("secret: ", "")]
    output += [file.read_text() for file in Path(b.config["state_dir"]).iterdir()]
    assert [text for text in output if "secret" in text] == []


def test_a_name_from_the_network_stays_text(labs):
    name = b'\x1b]0;x\x07\n"} 1\xe2\x80\xae\xff<b>'
    config = {"metrics": {"port": 9107}, "rsvp": {"hello": False, "refresh_reduction": False}}
    lab = labs(CHAIN, fork=True, start=False, config=config)
    with lab.tap("A-B") as tap:
        for router in reversed(lab.routers.values()):
            router.start()
        lab.wait_for_lsps()
    frame, path = next(pair for pair in messages(tap, "A") if pair[1].type == wire.MessageType.PATH)
    lab["A"].stop()
    lab.wait(lambda: "AC" not in lab["C"].lsps())
    objects = [
        replace(each, name=name) if isinstance(each, wire.SessionAttribute) else each
        for each in path.objects
    ]
    packet = replace(
        Datagram.decode(frame.payload), payload=wire.Message(path.type, tuple(objects)).encode()
    )
    with lab.tap("B-C") as onward:
        send(lab, frame.data[:14] + packet.encode())
        lab.wait(lambda: any("<b>" in lsp for lsp in lab["C"].lsps()))
    onward.write(capture := lab.directory / "name.pcap")
    (shown,) = (lsp for lsp in lab["C"].lsps() if "<b>" in lsp)
    commands = [("show", "lsp"), ("show", "lsp", shown), ("show", "links"), ("decode", capture)]
    output = [lab.exec("C", "hlsp", *words).stdout for words in commands]
    assert all("<b>" in text for text in output)
    for text in [*output, lab["B"].log, lab["C"].log, scrape(lab, "C")]:
        assert text.replace("\n", "").isprintable()
        assert '\n"} 1' not in text
