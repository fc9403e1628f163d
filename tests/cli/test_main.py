import os
import subprocess
import sys
from importlib.metadata import version

import pytest

from hlsp.cli.commands import COMMANDS
from hlsp.cli.output import print_table


def hlsp(*words, flags=(), **environment):
    command = [sys.executable, *flags, "-m", "hlsp", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_check_exits_with_two_and_names_the_file_the_key_and_the_cause(tmp_path):
    file = tmp_path / "pe1.toml"
    file.write_text('router_id = "192.0.2.1"\n')
    assert hlsp("check", file).returncode == 0
    file.write_text('router_id = "192.0.2.1"\n[[lsp]]\nname = "U16"\nto = "PE6"\n')
    done = hlsp("check", file)
    assert done.returncode == 2
    assert done.stderr == f"{file}: lsp \"U16\": to: 'PE6' is not an IP address\n"


@pytest.mark.parametrize(
    "line", ["--socket S show status", "show --socket S status", "show status --socket S"]
)
def test_the_socket_option_may_come_anywhere_and_beats_the_environment(line, tmp_path):
    words = [tmp_path / "given" if word == "S" else word for word in line.split()]
    done = hlsp(*words, HLSP_SOCKET=str(tmp_path / "other"))
    assert done.returncode == 1
    assert done.stderr.startswith(f"no daemon is listening on {tmp_path}/given;")


def test_show_status_imports_nothing_heavy(tmp_path):
    done = hlsp("show", "status", flags=["-X", "importtime"], HLSP_SOCKET=str(tmp_path / "s"))
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "hlsp.client" in imported
    assert not imported & {"asyncio", "msgspec", "pydantic", "pyroute2", "rich", "typer"}


def test_help_lists_every_command():
    listed = hlsp("--help").stdout.partition("Commands:\n")[2].splitlines()
    assert [line.split()[0] for line in listed] == list(COMMANDS)


def test_a_misspelt_command_suggests_the_right_one():
    assert "Did you mean 'reload'?" in hlsp("relaod").stderr


def test_version():
    assert hlsp("--version").stdout == f"hlsp {version('hlsp')}\n"


def test_the_shell_completes_commands_that_are_not_yet_imported():
    done = hlsp(_HLSP_COMPLETE="complete_bash", COMP_WORDS="hlsp show ldp n", COMP_CWORD="3")
    assert set(done.stdout.split()) == {"neighbors"}


def test_a_name_from_the_network_stays_text_in_a_table(capsys):
    print_table(["name", "stack", "up"], [["\x1b[2J[red]\n", [16, 17], True], ["b", [], None]])
    assert capsys.readouterr().out.splitlines() == [
        "NAME            STACK  UP",
        r"\x1b[2J[red]\n  16,17  yes",
        "b               -      -",
    ]
