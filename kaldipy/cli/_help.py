"""The layout of help. It is plain text, since importing rich takes longer than most commands."""

import os
import textwrap
from collections.abc import Mapping

from kaldipy.cli._index import COMMON_FLAGS, CommandEntry, by_family, family_title

_LONGEST_TERM = 30
_MORE = {
    "kaldipy help COMMAND": "A command's arguments and options.",
    "kaldipy commands [FAMILY]": "List the commands of a family, or of all.",
    "kaldipy --install-completion": "Set up Tab completion (or --show-completion).",
}


def overview(commands: dict[str, CommandEntry]) -> str:
    """Return the first screen: the commands for people, and the way to the rest."""
    families = ", ".join(list(by_family(commands))[1:])
    parts = [
        "Usage: kaldipy COMMAND [OPTIONS] [ARGUMENTS], or kaldipy --version",
        section("Commands", {name: commands[name].summary for name in COMMON_FLAGS}),
        paragraph(f"Kaldi's and Julius's commands, by family: {families}.", 0),
        section("More", _MORE),
    ]
    return "\n\n".join(parts)


def listing(family: str, commands: dict[str, CommandEntry]) -> str:
    """Return a family's commands, each with its summary."""
    rows = {name: entry.summary for name, entry in commands.items()}
    return section(f"{family_title(family)} ({family})", rows)


def section(heading: str, rows: Mapping[str, str]) -> str:
    """Return a heading over two columns. A term that is too long gets a line of its own."""
    width = max((len(term) for term in rows if len(term) <= _LONGEST_TERM), default=0)
    lines = [f"{heading}:"]
    for term, text in rows.items():
        start, body = f"  {term}", paragraph(text, width + 4)
        lines.append(start + (body[len(start) :] if len(term) <= width else f"\n{body}"))
    return "\n".join(lines)


def paragraph(text: str, indent: int = 2) -> str:
    """Indent text, and wrap it to the terminal."""
    try:
        columns = min(max(os.get_terminal_size().columns or 80, 60), 100)
    except OSError:
        columns = 80
    lines = textwrap.wrap(text, columns - indent, break_on_hyphens=False, break_long_words=False)
    return "\n".join(" " * indent + line for line in lines)
