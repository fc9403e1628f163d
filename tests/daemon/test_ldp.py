from ipaddress import IPv4Address

from hlsp.daemon.state import StateDirectory
from hlsp.ldp.restart import Saved
from hlsp.ldp.wire.tlv import LdpId
from hlsp.net import Prefix

VERSION_1 = (
    '{"version":1,"state":{"peers":[["192.0.2.2",0]],"labels":'
    "[[16,4,3221225984,24],[17,6,42540766411282592856903984951653826561,128]]}}"
)


def test_saved_labels_of_both_families_keep_their_format(tmp_path):
    fecs = Prefix.parse("192.0.2.0/24"), Prefix.parse("2001:db8::1/128")
    saved = Saved.of([LdpId(IPv4Address("192.0.2.2"))], zip(fecs, (16, 17), strict=True))
    directory = StateDirectory(tmp_path)
    file = directory.file("ldp", Saved, version=1)
    file.save(saved)
    assert (file.path.read_text(), file.load()) == (VERSION_1, saved)
    directory.close()
