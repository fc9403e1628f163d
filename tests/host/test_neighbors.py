import socket
from ipaddress import ip_address

import pytest

from hlsp.host import frames
from hlsp.lab import namespace
from hlsp.mpls.entries import Neighbor
from hlsp.mpls.stack import StackEntry

pytestmark = pytest.mark.root

FAR = Neighbor("e0", ip_address("198.18.0.2"))
FAR6 = Neighbor("e0", ip_address("2001:db8::2"))
NOBODY = Neighbor("e0", ip_address("198.18.0.99"))
FAR_MAC = bytes.fromhex("020000000002")
PACKET = b"\x45" + bytes(59)


def hasten_the_kernel(machine):
    times = {"base_reachable_time_ms": 100, "retrans_time_ms": 100, "delay_first_probe_time": 0}
    machine.near.sysctl({f"ipv4/neigh/e0/{key}": value for key, value in times.items()})


@pytest.mark.parametrize("neighbor", [FAR, FAR6], ids=str)
def test_holding_a_neighbour_resolves_it(machine, neighbor):
    heard = []
    machine.host.neighbors.changed.subscribe(lambda *change: heard.append(change))
    machine.call(machine.host.neighbors.hold, neighbor)
    machine.until(lambda: (neighbor, FAR_MAC) in heard)
    assert machine.host.neighbors.mac(neighbor) == FAR_MAC


def test_a_held_neighbour_is_followed_to_a_new_mac_with_no_traffic(machine):
    neighbors = machine.host.neighbors
    hasten_the_kernel(machine)
    machine.call(neighbors.hold, FAR)
    machine.until(lambda: neighbors.mac(FAR))
    machine.far.ip(["link set dev e0 address 02:00:00:00:00:77"])
    machine.until(lambda: neighbors.mac(FAR) == bytes.fromhex("020000000077"))


def test_a_neighbour_that_comes_late_is_found(machine):
    hasten_the_kernel(machine)
    machine.call(machine.host.neighbors.hold, NOBODY)
    machine.until(lambda: "FAILED" in kernel_table(machine))
    machine.far.ip([f"address add {NOBODY.address}/24 dev e0"])
    machine.until(lambda: machine.host.neighbors.mac(NOBODY) == FAR_MAC)


def test_flushing_the_kernels_table_does_not_interrupt_a_held_neighbour(machine):
    neighbors, heard = machine.host.neighbors, []
    machine.call(neighbors.hold, FAR)
    machine.until(lambda: neighbors.mac(FAR))
    neighbors.changed.subscribe(lambda neighbor, mac: neighbor == FAR and heard.append(mac))
    machine.ip("neigh flush dev e0")
    machine.until(lambda: "198.18.0.2 dev e0 lladdr" in kernel_table(machine))
    machine.until(lambda: neighbors.mac(FAR))
    assert heard == []


def test_a_permanent_entry_stays_permanent(machine):
    machine.ip(f"neigh add {NOBODY.address} dev e0 lladdr 02:00:00:00:00:99 nud permanent")
    machine.call(machine.host.neighbors.hold, NOBODY)
    machine.until(lambda: machine.host.neighbors.mac(NOBODY))
    assert "PERMANENT" in kernel_table(machine)


def test_frames_wait_for_the_neighbour_and_leave_in_order(machine):
    with machine.far.entered():
        wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x8847))
    with wire:
        wire.settimeout(30)
        for label in (100, 101):
            stack = [StackEntry(label, 6, 9), StackEntry(2)]
            machine.call(machine.host.frames.send, FAR, PACKET, stack)
        machine.until(lambda: machine.host.neighbors.mac(FAR))
        assert [wire.recv(200).hex() for _ in range(2)] == [
            f"020000000002020000000001 8847 {top} 000021ff {PACKET.hex()}".replace(" ", "")
            for top in ("00064c09", "00065c09")
        ]


def test_frames_that_cannot_leave_are_counted_and_not_hoarded(machine, monkeypatch):
    monkeypatch.setattr(frames, "MAX_WAIT", 0.2)
    sender = machine.host.frames
    machine.call(
        lambda: [sender.send(NOBODY, PACKET) for _ in range(frames.MAX_WAITING_FRAMES + 5)]
    )
    machine.call(sender.send, FAR, PACKET * 100)
    machine.call(sender.send, Neighbor("absent", FAR.address), PACKET)
    machine.until(
        lambda: sender.drops == {"unresolved": frames.MAX_WAITING_FRAMES + 6, "too_big": 1}
    )


def kernel_table(machine):
    return namespace.run("ip", "-netns", machine.near.name, "neigh").stdout
