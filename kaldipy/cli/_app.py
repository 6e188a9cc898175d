"""The ``kaldipy`` program as a typer app: its own options, every command, and shell completion.

A command's words go to `kaldipy.cli._framework` as they are, because typer has no switch that
takes both ``--flag`` and ``--flag=false``.
"""

import contextlib
import difflib
import io
import os
import re
from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand, TyperGroup

from kaldipy import __version__
from kaldipy.cli import _help
from kaldipy.cli._index import by_family, find_commands
from kaldipy.cli._running import run_entry
from kaldipy.errors import UsageError

_COMMANDS = find_commands()
_FAMILIES = by_family(_COMMANDS)


class _Completion(NamedTuple):
    value: str
    help: str = ""


class _Command(TyperCommand):
    """A command whose module is imported only to run it, or to complete its flags."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.args = args
        return args

    def invoke(self, ctx: Any) -> None:
        raise typer.Exit(run_entry(ctx.info_name, _COMMANDS[ctx.info_name], ctx.args))

    def shell_complete(self, ctx: Any, incomplete: str) -> list[Any]:
        """Offer flags and their choices. Where there are none, the shell offers paths."""
        from kaldipy.cli._framework import command_flags, parses_itself

        function, words = _COMMANDS[ctx.info_name].function(ctx.info_name), ctx.args
        if "--" in words:
            return []
        if parses_itself(function):
            with contextlib.redirect_stdout(io.StringIO()) as shown:
                function(["--help"])
            names = re.findall(r"(?:^ *|(?<=\S)[,/])(--?\w[\w-]*)", shown.getvalue(), re.M)
            return [_Completion(n) for n in names if incomplete and n.startswith(incomplete)]
        flags = command_flags(function)
        # bash makes "=" a word. The others replace all of "--flag=v", of which typer passes "v".
        joined = re.search(r"\s(--[\w-]+)=\S*$", os.environ.get("_TYPER_COMPLETE_ARGS", ""))
        if not joined and incomplete.startswith("-"):
            return [_Completion(n, f.help) for n, f in flags.items() if n.startswith(incomplete)]
        name = joined[1] if joined else next((w for w in reversed(words) if w != "="), "")
        flag = flags.get(name.replace("_", "-"))
        has_equals = joined or f"{name}\n=" in os.environ.get("COMP_WORDS", "")
        if flag is None or (flag.base_kind is bool and not has_equals):
            return []
        start = f"{name}=" if joined else ""
        return [_Completion(start + each) for each in flag.choices if each.startswith(incomplete)]


class _Program(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return [*super().list_commands(ctx), *_COMMANDS]

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name in _COMMANDS:
            return _Command(cmd_name, short_help=_COMMANDS[cmd_name].summary)
        if cmd_name not in self.commands and not ctx.resilient_parsing:
            raise _unknown("command", cmd_name, self.list_commands(ctx))
        return super().get_command(ctx, cmd_name)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(_help.overview(_COMMANDS))


app = typer.Typer(
    cls=_Program, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]}
)


@app.callback(invoke_without_command=True)
def _program(
    ctx: typer.Context, version: Annotated[bool, typer.Option("--version")] = False
) -> None:
    if version or not ctx.invoked_subcommand:
        print(f"kaldipy {__version__}" if version else ctx.get_help())
        raise typer.Exit


@app.command("help")
def _explain(
    name: Annotated[str, typer.Argument(autocompletion=lambda: [*_COMMANDS | _FAMILIES])] = "",
) -> None:
    """Explain a command, or list a family."""
    if name in _COMMANDS:
        raise typer.Exit(run_entry(name, _COMMANDS[name], ["--help"]))
    if name in ("", "help", "commands"):
        raise typer.Exit(run_app([name, "--help"] if name else []))
    if name not in _FAMILIES:
        raise _unknown("command", name, _COMMANDS | _FAMILIES)
    _list(name)


@app.command("commands")
def _list(family: Annotated[str, typer.Argument(autocompletion=lambda: [*_FAMILIES])] = "") -> None:
    """List the commands of a family, or of all."""
    if family and family not in _FAMILIES:
        raise _unknown("family", family, _FAMILIES)
    chosen = [family] if family else _FAMILIES
    print("\n\n".join(_help.listing(each, _FAMILIES[each]) for each in chosen))


def _unknown(kind: str, name: str, known: Iterable[str]) -> UsageError:
    close = difflib.get_close_matches(name, known)
    cure = f"did you mean {' or '.join(close)}?" if close else "see kaldipy --help"
    return UsageError(f"there is no {kind} '{name}'; {cure}")


def run_app(argv: list[str], *, completing: bool = False) -> int:
    """Run the app on a command line, or answer the shell, and return the exit status."""
    program = typer.main.get_command(app)
    if completing:
        return program.main(argv, "kaldipy")
    try:  # not by `main`, which fails on a closed pipe and reports a mistake in several lines
        with program.make_context("kaldipy", argv) as context:
            program.invoke(context)
    except typer.Exit as done:
        return done.exit_code
    except typer.TyperException as error:
        raise UsageError(f"{error.format_message().rstrip('.')}; see kaldipy --help") from None
    return 0
