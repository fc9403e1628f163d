from msgspec.structs import replace

from hlsp.lab.simulation import Simulation
from hlsp.te.database import Source, at_every_priority

TRIANGLE = """
version = 1
routers = ["A", "B", "C", "P"]
interface = { rsvp = true }
link = [{ between = ["A", "B", "C"] }, { between = ["B", "P", "C"] }]
lsp = [{ name = "AC", from = "A", to = "C", bandwidth = "10M" }]
"""


def test_an_lsp_moves_to_a_shorter_path_when_room_is_announced_on_it():
    net = Simulation(TRIANGLE)
    (short,) = (link for link in net.physical_links if link.local_id == net.address("B", "C"))

    def announce(unreserved):
        link = replace(short, unreserved=at_every_priority(unreserved))
        net["A"].teds.default.learn(Source.OSPF, [link])
        net["A"].advance()

    announce(0)
    net["A"].config["lsp"][0]["bandwidth"] = "20M"
    net["A"].reload()
    net.run(30)
    assert "AC" in net["P"].lsps()
    announce(20_000_000)
    net.run(10)
    assert net.all_up()
    assert "AC" not in net["P"].lsps()
