import codecs
from ipaddress import IPv4Address

import pytest
from pydantic import Field

from hlsp.config.loader import ConfigError, load, validate
from hlsp.config.router import load_router
from hlsp.config.te import TedFile
from hlsp.config.values import Section

CLEAN = """\
router_id = "192.0.2.1"  # Zürich
dataplane = "kernel"

[[interface]]
name = "e0"
bandwidth = "100M"
colors = [0, 4]
"""


@pytest.fixture
def file(tmp_path):
    return tmp_path / "pe1.toml"


def refusal(file, content):
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(ConfigError) as error:
        load_router(file)
    return str(error.value).replace(f"{file}: ", "pe1.toml: ")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("100M", "100 Mbps").encode(),
        CLEAN.replace('"100M"', "100_000_000").encode(),
        CLEAN.replace("kernel", "Kernel").encode(),
    ],
    ids=range(12),
)
def test_a_file_reads_the_same_however_it_was_saved(file, content):
    file.write_bytes(content)
    config = load_router(file)
    assert (config.router_id, config.dataplane) == (IPv4Address("192.0.2.1"), "kernel")
    assert [(i.name, i.bandwidth, i.colors) for i in config.interface] == [("e0", 10**8, 0b10001)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "bandwidth",
            "bandwith",
            'interface "e0": bandwith: unknown key; did you mean "bandwidth"?',
        ),
        ("[[interface]]", "[[Interfaces]]", 'Interfaces: unknown key; did you mean "interface"?'),
        (
            "[[interface]]",
            "[interface]",
            "interface: should be a list of tables; write [[interface]]",
        ),
        (
            "colors = [0, 4]",
            'socket = "/s"',
            'interface "e0": socket: unknown key here; it belongs',
        ),
        ('name = "e0"', "", "interface #1: name: is missing"),
        ('"e0"', '"e 0"', "interface \"e 0\": name: 'e 0' is not an interface name"),
        ('"100M"', '"100MB/s"', "interface \"e0\": bandwidth: '100MB/s' is not a rate in bits"),
        ("[0, 4]", "[32]", 'interface "e0": colors: [32] is not a list of bit numbers'),
        ("kernel", "dpdk", "dataplane: should be 'xdp' or 'kernel'"),
        ("192.0.2.1", "2001:db8::1", "router_id: '2001:db8::1' is not an IPv4 address"),
        ("192.0.2.1", "0.0.0.0", "router_id: 0.0.0.0 cannot be an address of this machine"),
        ('"kernel"', "kernel", "is not valid TOML: Invalid value (at line 2, column 13)"),
        ("[0, 4]", '[]\n[[interface]]\nname = "e0"', 'interface "e0": is listed 2 times'),
        ("[0, 4]", "[]\n[labels]\nfirst = 99\nlast = 98", "labels: first (99) is above last (98)"),
        (
            ' "kernel"',
            '\u00a0"kernel"',
            "is not valid TOML: Invalid value (at line 2, column 12); that is a no-break space",
        ),
        ("[0, 4]", "[" * 5000, "is nested too deeply"),
    ],
    ids=range(16),
)
def test_an_error_gives_the_file_the_key_and_the_cause(file, old, new, message):
    assert refusal(file, CLEAN.replace(old, new)).startswith(f"pe1.toml: {message}")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("", "give either in_label, to swap or pop, or prefix, to push"),
        ('in_label = 16\nprefix = "203.0.113.0/24"', "give either in_label"),
        ("in_label = 15", "in_label: 15 is reserved; use 16 or above"),
        ("in_label = 1048576", "in_label: should be less than or equal to 1048575"),
        ("in_label = 16\nout_labels = [17]", "via: is missing"),
        ('prefix = "203.0.113.0/24"', "via: is missing"),
        ('prefix = "203.0.113.1/24"', "prefix: 203.0.113.1/24 has host bits set"),
        ('in_label = 16\nvia = "fe80::1"', "interface: is needed, since fe80::1 is link-local"),
        ('in_label = 16\nvia = "224.0.0.2"', "via: 224.0.0.2 cannot be a neighbour's address"),
        ("in_label = 16\nout_labels = [3]", "out_labels: 3 is implicit null"),
        ('in_label = 16\nout_labels = [5, "6"]', "out_labels #2: should be a whole number"),
        (
            f"in_label = 16\nout_labels = {[20] * 17}",
            "out_labels: has 17 items, and the most is 16",
        ),
        ("in_label = 16\nnext_hops = [{ weight = 2 }]", "next_hops #1: via: is missing"),
        ('in_label = 16\nvia = "::2"\nnext_hops = [{ via = "::3" }]', "next_hops: each one has"),
    ],
)
def test_a_static_entry_that_cannot_work_is_refused(file, entry, message):
    assert refusal(file, f"{CLEAN}[[static]]\n{entry}").startswith(
        f"pe1.toml: static #1: {message}"
    )


def test_two_static_entries_cannot_share_a_label(file):
    content = CLEAN + "[[static]]\nin_label = 16\n" * 2
    assert refusal(file, content) == "pe1.toml: static label 16: is listed 2 times"


def test_every_problem_is_told_at_once(file):
    content = CLEAN.replace("kernel", "dpdk").replace("colors", "colours")
    assert [line.split(": ")[1] for line in refusal(file, content).split("\n")] == [
        "dataplane",
        'interface "e0"',
    ]


def test_a_legacy_code_page_is_not_guessed(file):
    message = refusal(file, CLEAN.encode("cp1252"))
    assert message == "pe1.toml: line 1 is not UTF-8 text; save the file as UTF-8"


def test_a_file_over_the_limit_is_refused_until_the_limit_is_raised(file, monkeypatch):
    monkeypatch.setenv("HLSP_MAX_FILE_SIZE", "50")
    assert "is larger than 50 bytes; HLSP_MAX_FILE_SIZE raises that" in refusal(file, CLEAN)
    monkeypatch.setenv("HLSP_MAX_FILE_SIZE", "500")
    assert load_router(file).interface


def test_a_missing_file_is_named(file):
    with pytest.raises(ConfigError, match=r"pe1\.toml: No such file or directory"):
        load(file, Section)


def test_a_relative_path_starts_from_the_files_folder(file):
    file.write_text(f'socket = "run/hlsp.sock"\n{CLEAN}')
    assert load_router(file).socket == file.parent / "run/hlsp.sock"


def test_a_name_stays_text_in_an_error(file):
    message = refusal(file, CLEAN.replace('"e0"', r'"\u001b[2J\n"'))
    assert message.isprintable()
    assert r'interface "\x1b[2J\n"' in message


@pytest.mark.parametrize(
    "tables", [{"pasword": "hunter2"}, {"password": ["hunter2"]}, {"password": "hunter2"}]
)
def test_a_refused_value_is_not_repeated(tables):
    class Peer(Section):
        password: str = Field("", max_length=4)

    with pytest.raises(ConfigError) as error:
        validate(tables, Peer, "pe1.toml")
    assert "hunter2" not in str(error.value)
    assert error.value.__context__ is None


def test_a_version_in_quotes_is_told_to_lose_them():
    with pytest.raises(ConfigError, match="ted: version: should be 1, without quotes"):
        validate({"version": "1"}, TedFile, "ted")
