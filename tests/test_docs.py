"""Every example in the README and the manual is one that works."""

import re
import shlex
import sys
import textwrap
import tomllib
from itertools import takewhile
from pathlib import Path

import pytest
import typer
from typer.main import get_command

from hlsp.cli import app
from hlsp.config.loader import ConfigError, validate
from hlsp.config.router import RouterConfig
from hlsp.config.te import TedFile
from hlsp.lab import topology
from hlsp.lab.configs import Configs
from hlsp.lab.plan import Plan

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
SHELLS = ("sh", "bash", "shell", "console")


def case(page, match, *values):
    return pytest.param(
        *values, id=f"{page.name}:{match.string.count(chr(10), 0, match.start()) + 1}"
    )


def blocks(*languages):
    return [
        case(page, match, textwrap.dedent(match[3]))
        for page in PAGES
        for match in FENCE.finditer(page.read_text())
        if match[2] in languages
    ]


def prose(page):
    return FENCE.sub("", page.read_text())


def command_lines(block):
    """The words after each `hlsp` that a block runs. Where it has prompts, the rest is output."""
    lines = block.replace("\\\n", " ").splitlines()
    for line in [line[2:] for line in lines if line.startswith("$ ")] or lines:
        if "hlsp " not in line:
            continue
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        words = list(lexer)
        for at, word in enumerate(words):
            if word == "hlsp" or word.endswith("bin/hlsp"):
                rest = list(takewhile(lambda word: word[0] not in "|&;<>)", words[at + 1 :]))
                if rest and not re.search(r"systemctl|journalctl", line):
                    yield rest


def descend(words, *, complete):
    """Parse down to the command. A mention in prose need not be complete."""
    command = get_command(app)
    context = None
    while hasattr(command, "get_command") and words:
        context = command.context_class(command, parent=context)
        _, words, _ = command.make_parser(context).parse_args(words)
        if not words or not re.fullmatch(r"[a-z][a-z0-9-]*", words[0]):
            return
        name, *words = words
        command = command.get_command(context, name)
        assert command is not None, f"there is no command {name!r}"
    if complete and "--help" not in words:
        try:
            command.make_context("hlsp", words, parent=context)
        except typer.BadParameter as error:
            if "does not exist" not in str(error):  # an example's files are the reader's
                raise
    else:
        options = {name for each in command.params for name in each.opts + each.secondary_opts}
        assert set(re.findall(r"(?<![\w-])--[\w-]+", " ".join(words))) <= options | {"--help"}


@pytest.mark.parametrize("block", blocks("toml"))
def test_a_toml_block_is_a_valid_file_or_part_of_one(block):
    tables = tomllib.loads(block)
    if "routers" in tables:
        Configs(Plan(topology.load({"version": 1} | tables))).all()
    elif (
        tables.keys() & {"node", "route", "config"}
        or any("between" in each for each in tables.get("link", ()))
        or any("from" in each for each in tables.get("lsp", ()))
    ):
        topology.load({"version": 1, "routers": ["A"]} | tables)
    elif "link" in tables:
        validate(tables, TedFile, "example")
    else:
        validate({"router_id": "192.0.2.1"} | tables, RouterConfig, "example")


@pytest.mark.parametrize("block", blocks(*SHELLS))
def test_the_command_lines_of_a_shell_block_parse(block):
    for words in command_lines(block):
        descend(words, complete=True)
    for script in re.findall(r"\bscripts/[\w-]+", block):
        assert (ROOT / script).exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_options_that_are_mentioned_exist(page):
    for mention in re.findall(r"`(?:sudo )?hlsp ([^`]+)`", prose(page)):
        descend(mention.split(), complete=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.root
@pytest.mark.needs("bcc")
@pytest.mark.parametrize("block", blocks("python"))
def test_a_python_block_runs_beside_a_daemon(block, labs):
    lab = labs(
        {
            "version": 1,
            "routers": ["A", "B"],
            "interface": {"rsvp": True},
            "link": [{"between": ["A", "B"]}],
        }
    )
    assert lab.exec("A", sys.executable, "-", stdin=block).returncode == 0


def test_the_checks_notice_a_wrong_example():
    with pytest.raises(ConfigError):
        test_a_toml_block_is_a_valid_file_or_part_of_one("[[interface]]\nnam = 'e0'")
    with pytest.raises(AssertionError, match="no command 'lfibs'"):
        test_the_command_lines_of_a_shell_block_parse("$ sudo hlsp show lfibs | less")
    with pytest.raises(Exception, match="No such option"):
        test_the_command_lines_of_a_shell_block_parse("hlsp lab exec l A hlsp show lfib --jsn")
