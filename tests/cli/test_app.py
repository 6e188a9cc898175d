"""The program's own help and options, and shell completion."""

import os
import re
import shutil
import subprocess

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from kaldipy import __version__
from kaldipy.cli._app import app
from kaldipy.cli._main import find_commands
from tests.conftest import ROOT

PRODUCTS = ["transcribe", "align", "train", "listen", "serve", "show", "info", "g2p"]
FAMILIES = [path.parent.name for path in sorted(ROOT.glob("kaldipy/cli/*/__init__.py"))]


def listed(text):
    return re.findall(r"^  ([\w-]+)", text, re.MULTILINE)


def test_the_first_screen_fits_and_names_every_family(run):
    text = run("--help").text
    assert len(text.splitlines()) <= 24 and max(map(len, text.splitlines())) <= 80
    assert listed(text.split("\n\n")[1]) == PRODUCTS
    assert set(FAMILIES) - set(re.findall(r"\w+", text)) == {"products"}
    assert run().text == run("-h").text == run("help").text == text


def test_each_command_is_in_the_app_and_in_the_list_of_its_folder(run):
    program, commands = get_command(app), find_commands()
    assert set(program.list_commands(None)) == {*commands, "help", "commands"}
    assert sorted(listed(run("commands").text)) == sorted(commands)
    for family in FAMILIES:
        own = {name for name, entry in commands.items() if entry.module.startswith(f"{family}.")}
        assert set(listed(run("commands", family).text)) == own
    assert run("help", "lm").text == run("commands", "lm").text
    assert run("help", "julius").text == run("julius", "--help").text


def test_the_app_runs_a_command_with_kaldis_syntax(tmp_path):
    (tmp_path / "a").write_text("key [ 1 2 ]\n")
    line = ["copy-vector", "--print_args", f"ark:{tmp_path}/a", f"ark,t:{tmp_path}/b"]
    assert CliRunner().invoke(app, line).exit_code == 0
    assert (tmp_path / "b").read_text().split() == ["key", "[", "1", "2", "]"]
    assert CliRunner().invoke(app, ["copy-vector"]).exit_code == 1
    assert CliRunner().invoke(app, ["help", "show"]).stdout.startswith("Usage: show")


@pytest.mark.parametrize("name", [name for name in PRODUCTS if name != "info"])
def test_common_options_come_before_the_tuning_ones(run, name):
    text = run("help", name).text
    headings = re.findall(r"^(\w+) options:", text, re.MULTILINE)
    assert headings == ["Common", "Tuning", "Standard"]
    common = listed(text.split("Common options:")[1].split("Tuning options:")[0])
    assert {"--model", "--lexicon"} & set(common) and "--beam" not in common


def test_the_version(run):
    assert run("--version").text == CliRunner().invoke(app, ["--version"]).stdout
    assert run("--version").text == f"kaldipy {__version__}\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--bad", "--bad; see kaldipy --help"),
        ("help latices", "did you mean lattices"),
        ("commands gm", "no family 'gm'; did you mean gmm"),
        ("commands lm more", "extra argument"),
        ("-- copy-feats", "(copy-feats) Missing argument"),
    ],
)
def test_a_mistake_gets_one_line(run, line, message):
    (error,) = run(*line.split(), status=1).stderr.splitlines()
    assert message in error


def complete(shell, line):
    """Ask as the shell's script does. bash has split the line at each = as well."""
    words = re.findall(r"[^\s=]+|=", line) + [""] * line.endswith(" ")
    asked = {"COMP_WORDS": "\n".join(words), "COMP_CWORD": str(len(words) - 1)}
    if shell != "bash":
        asked = {"_TYPER_COMPLETE_ARGS": line, "_TYPER_COMPLETE_FISH_ACTION": "get-args"}
    asked["_KALDIPY_COMPLETE"] = f"complete_{shell}"
    result = CliRunner().invoke(app, env=asked, prog_name="kaldipy")
    assert result.exit_code == 0
    pattern = r'(?:^|\(\()"([^"]+)"' if shell == "zsh" else r"^\S+"
    return re.findall(pattern, result.stdout, re.MULTILINE)


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("transcr", "transcribe"),
        ("--vers", "--version"),
        ("commands la", "lattices"),
        ("help transcr", "transcribe"),
        ("transcribe a.wav --form", "--format"),
        ("transcribe --format t", "text textgrid"),
        ("listen --decoder ", "graph two-pass"),
        ("mkbingram -n", "-nlr -nrl"),
        ("julius -nosectionch", "-nosectioncheck"),
        # Where nothing is offered, the shell offers paths.
        ("transcribe ", ""),
        ("transcribe --model ", ""),
        ("transcribe --overwrite ", ""),
        ("transcribe --format=srt ", ""),
        ("transcribe -- --f", ""),
    ],
)
def test_completion(shell, line, offered):
    assert complete(shell, f"kaldipy {line}") == offered.split()


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
@pytest.mark.parametrize(
    ("flag", "begun", "values"),
    [("--format", "t", "text textgrid"), ("--overwrite", "", "true false"), ("--model", "", "")],
)
def test_completion_after_an_equals_sign(shell, flag, begun, values):
    start = "" if shell == "bash" else f"{flag}="
    offered = complete(shell, f"kaldipy transcribe {flag}={begun}")
    assert offered == [start + value for value in values.split()]


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_bash_completes_after_installing(tmp_path):
    script = """
        kaldipy --install-completion >&2 && source ~/.bashrc && complete -p kaldipy
        COMP_WORDS=(kaldipy align --format = j) COMP_CWORD=4
        _kaldipy_completion kaldipy && echo "${COMPREPLY[@]}"
    """
    path = f"{ROOT / 'bin'}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "HOME": str(tmp_path), "PATH": path}
    lines = subprocess.check_output(["bash", "-c", script], env=environment, text=True).splitlines()
    assert "-o default" in lines[0] and lines[1:] == ["json"]
