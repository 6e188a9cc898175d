"""Which commands there are, in which families, and where each one's function is."""

import importlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

# The commands on the first screen of help, each with the flags that its own help lists first.
COMMON_FLAGS = {
    "transcribe": "format output overwrite model words grammar lm add-words speakers",
    "align": "format model lexicon speakers language",
    "train": "lexicon text language speakers check",
    "listen": "model words grammar json input device host port",
    "serve": "model host port allow-origins",
    "show": "output model words grammar lm add-words",
    "info": "",
    "g2p": "file lexicon model nbest probabilities missing evaluate",
}

_COMMAND = re.compile(r'\n@command\ndef (\w+)\(.*?\n    r?"""(.*?)(?:""")?$', re.M | re.S)


class CommandEntry(NamedTuple):
    """Where a command lives, and the first line of its help."""

    module: str
    summary: str

    @property
    def family(self) -> str:
        return self.module.partition(".")[0]

    def function(self, name: str) -> Callable[..., int | None]:
        module = importlib.import_module(f"kaldipy.cli.{self.module}")
        return getattr(module, name.replace("-", "_"))


def find_commands() -> dict[str, CommandEntry]:
    """List the commands from the text of their modules, so that running one imports no other."""
    return {
        function.replace("_", "-"): CommandEntry(
            f"{path.parent.name}.{path.stem}", summary.replace("``", "")
        )
        for path in sorted(Path(__file__).parent.glob("*/[!_]*.py"))
        for function, summary in _COMMAND.findall(path.read_text(encoding="utf-8"))
    }


def by_family(commands: dict[str, CommandEntry]) -> dict[str, dict[str, CommandEntry]]:
    """Group the commands by their folders, with the commands for people first."""
    families: dict[str, dict[str, CommandEntry]] = {}
    for name in [*COMMON_FLAGS, *commands]:
        families.setdefault(commands[name].family, {})[name] = commands[name]
    return families


def family_title(family: str) -> str:
    """Say what a family's commands are for: the docstring of its package."""
    return (importlib.import_module(f"kaldipy.cli.{family}").__doc__ or family).rstrip(".")
