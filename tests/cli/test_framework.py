import os
import subprocess
import sys
from dataclasses import dataclass
from typing import Literal

import pytest

from kaldipy.cli._framework import run_command
from kaldipy.cli._main import find_commands
from kaldipy.errors import UsageError
from kaldipy.options import option
from tests.conftest import ROOT


@dataclass(frozen=True)
class Options:
    max_active: int = option(7, "States.")
    careful: bool = option(False, "Care.")
    kind: Literal["a", "b"] = option("a", "Kind.")


def parse(*argv):
    seen = []

    def example(source: str, target: str = "-", *, options: Options) -> None:
        seen.extend([source, target, options])

    run_command("example", example, list(argv))
    return seen


def test_kaldis_ways_to_write_flags():
    assert parse("--careful", "x") == ["x", "-", Options(careful=True)]
    assert parse("--careful=false", "--max_active=3", "x", "y") == ["x", "y", Options(3)]
    assert parse("x", "--kind", "b")[2].kind == "b"
    assert parse("--Max-Active", "-3", "-", "ark:-") == ["-", "ark:-", Options(-3)]
    assert parse("--careful", "false") == ["false", "-", Options(careful=True)]
    assert parse("--kind=c", "--kind=b", "--careful=", "x")[2] == Options(careful=True, kind="b")


def test_arguments_that_start_with_a_dash():
    assert parse("-1.5", "-.5")[:2] == ["-1.5", "-.5"]
    assert parse("--", "--careful", "-h") == ["--careful", "-h", Options()]


def test_the_command_line_overrides_a_config_file(tmp_path):
    (tmp_path / "conf").write_text("--max-active=3  # few\r\n\r\n--kind=b\n", "utf-16")
    assert parse("--kind=a", f"--config={tmp_path}/conf", "x")[2] == Options(3, kind="a")


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["--max-active=1.5", "x"], "write a whole number"),
        (["--kind=c", "x"], "choose from a, b"),
        (["--carful", "x"], "--careful"),
        ([], "SOURCE"),
        (["x", "y", "z"], r"extra argument \(z\)"),
        (["x", "--kind"], "'--kind' requires an argument"),
        (["-k", "x"], "No such option '-k'"),
    ],
)
def test_mistakes_are_named(argv, message):
    with pytest.raises(UsageError, match=message):
        parse(*argv)


def test_a_mistyped_command_gets_a_suggestion(run):
    assert "did you mean copy-feats" in run("copy-feat", status=1).stderr


def test_every_command_has_help_and_a_launcher(run):
    commands = find_commands()
    assert {path.name for path in (ROOT / "bin").iterdir()} == {"kaldipy", *commands}
    for name in commands:
        assert name in run(name, "--help").text


def test_bin_dir_launchers_run_and_end_quietly_on_a_closed_pipe(run, tmp_path):
    (tmp_path / "a").write_text("".join(f"key{n} [ 1 2 ]\n" for n in range(50_000)))
    path = run("bin-dir").text.strip() + os.pathsep + os.environ["PATH"]
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", "copy-vector ark:a ark,t:- | head -1"],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.split() == ["key0", "[", "1", "2", "]"]


def test_help_imports_no_numba():
    program = (
        "import sys; from kaldipy.cli._main import find_commands, run\n"
        "for name in find_commands():\n"
        "    run([name, '--help'])\n"
        "    assert 'numba' not in sys.modules, name"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_command_or_the_first_screen_does_not_wait_for_typer():
    program = (
        "import sys; from kaldipy.cli._main import run\n"
        "assert run([]) == run(['copy-feats', '--help']) == 0\n"
        "assert run(['copy-vector', 'ark:-', 'ark,t:-']) == 0\n"
        "assert not {'typer', 'click', 'rich'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, input=b"a [ 1 ]\n", check=True)
