"""Every example in the README and the manual works, and no key or command is left out of it."""

import re
import shlex
import sys
import textwrap
import tomllib
from itertools import takewhile
from pathlib import Path
from typing import get_args

import pytest
import typer
from pydantic import BaseModel
from typer.main import get_command

from hlsp.cli.commands import app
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
        assert target.exists(), file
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


def test_the_errors_that_the_manual_shows_are_the_real_ones():
    tables = {
        "router_id": "192.0.2.1",
        "interface": [{"name": "e0", "bandwith": "1G"}],
        "static": [{"in_label": 100}, {"in_label": 101, "out_labels": [200]}],
    }
    with pytest.raises(ConfigError) as error:
        validate(tables, RouterConfig, "pe1.toml")
    assert f"```text\n{error.value}\n```" in (ROOT / "docs/configuration.md").read_text()


def keys(kind, path=()):
    """The path to every key that a table of this type may hold, at any depth."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield (*path, field.alias or name)
            yield from keys(field.annotation, (*path, field.alias or name))
    for argument in get_args(kind):
        yield from keys(argument, path)


def commands(command, path=("hlsp",)):
    if not hasattr(command, "get_command"):
        yield " ".join(path), command
        return
    for name in command.list_commands(None):
        yield from commands(command.get_command(None, name), (*path, name))


def code(page):
    """All that the page sets as code."""
    blocks = [match[3] for match in FENCE.finditer(page.read_text())]
    return "\n".join(blocks + re.findall(r"`([^`]+)`", prose(page)))


def undocumented(paths):
    """A key counts as documented on a page that also names its table."""
    vocabularies = [set(re.findall(r"\w+", code(page))) for page in PAGES]
    return [
        ".".join(path) for path in paths if not any(set(path[-2:]) <= each for each in vocabularies)
    ]


@pytest.mark.parametrize("file", [RouterConfig, TedFile, topology.Topology])
def test_every_key_is_documented(file):
    assert undocumented(keys(file)) == []


def test_every_command_is_listed_and_each_of_its_options_is_on_a_page_that_names_it():
    listed, pages = code(ROOT / "docs/commands.md"), [code(page) for page in PAGES]
    missing = []
    for name, command in commands(get_command(app)):
        if not re.search(rf"{name}\b", listed):
            missing.append(name)
        named = set(re.findall(r"--[\w-]+", "\n".join(page for page in pages if name in page)))
        options = (each.opts for each in command.params if each.param_type_name == "option")
        missing += [f"{name} {names[-1]}" for names in options if not named & set(names)]
    assert missing == []


def test_the_checks_notice_a_key_that_is_left_out():
    assert ("static", "next_hops", "weight") in keys(RouterConfig)
    assert undocumented([("metrics", "port"), ("metrics", "portal")]) == ["metrics.portal"]


def test_the_checks_notice_a_wrong_example():
    with pytest.raises(ConfigError):
        test_a_toml_block_is_a_valid_file_or_part_of_one("[[interface]]\nnam = 'e0'")
    with pytest.raises(AssertionError, match="no command 'lfibs'"):
        test_the_command_lines_of_a_shell_block_parse("$ sudo hlsp show lfibs | less")
    with pytest.raises(Exception, match="No such option"):
        test_the_command_lines_of_a_shell_block_parse("hlsp lab exec l A hlsp show lfib --jsn")
