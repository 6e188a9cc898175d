"""The command reference, from the commands' own help: ``python -m kaldipy.cli._reference``."""

from collections.abc import Callable, Iterator
from typing import Any

from kaldipy.cli._framework import command_flags, group_flags, help_paragraphs, usage
from kaldipy.cli._index import by_family, family_title, find_commands

_HEAD = """# Commands

This page is made from the commands' help by `make docs`. Every command takes `--config=FILE`,
`--verbose=N` and `--print-args`. A switch is written `--flag`, `--flag=true` or `--flag=false`.

## Help and completion

- `kaldipy --help` lists the commands for everyday jobs, and names the families of the rest.
- `kaldipy help NAME`, or `NAME --help`, explains a command and each of its flags.
- `kaldipy commands` lists every command, and `kaldipy commands FAMILY` those of one family. So does
  `kaldipy help FAMILY`, except for `julius`, which is also a command.
- `kaldipy --install-completion` sets up completion for the shell that you run it from: bash, zsh or
  fish. It writes a script under your home folder, and adds to `.bashrc` or `.zshrc`.
  `kaldipy --show-completion` prints that script and changes no file.

After `kaldipy`, Tab completes commands, flags, a flag's choices and paths. zsh completes a flag's
path after a space (`--model exp/`), but not after `=`, and its first Tab in a new shell only loads
the script.
"""


def reference() -> str:
    """Return the page, as Markdown."""
    parts = [_HEAD]
    for family, commands in by_family(find_commands()).items():
        parts.append(f"## {family_title(family)} (`{family}`)\n")
        for name, entry in commands.items():
            parts += _section(name, entry.function(name))
    return "\n".join(parts)


def _section(name: str, function: Callable[..., Any]) -> Iterator[str]:
    yield f"### `{' '.join([name, *usage(function)])}`\n"
    for text, is_example in help_paragraphs(function):
        yield f"```text\n{text}\n```\n" if is_example else text.replace("<", "\\<") + "\n"
    flags = command_flags(function)
    for heading, names in group_flags(name, function).items():
        yield f"{heading}: {' '.join(f'`{each}={flags[each].default_text}`' for each in names)}\n"


if __name__ == "__main__":
    print(reference(), end="")
