"""``kaldipy.conf``: what Kaldi leaves to its scripts, kept in a data or model folder.

Each section holds flags as a command would take them::

    version 1

    [front-end]
    --kind=mfcc
    --use-energy=false

    [decode]
    --beam=13
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from kaldipy.io.streams import Name, write_text
from kaldipy.io.text import read_lines

FILE_NAME = "kaldipy.conf"
_VERSION = 1


@dataclass(frozen=True)
class Settings:
    """Sections of ``{"--flag": "text"}``. A folder without the file has none."""

    sections: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    source: str = field(default=FILE_NAME, compare=False)

    @classmethod
    def read(cls, folder: Name) -> Self:
        path = Path(folder, FILE_NAME)
        sections: dict[str, dict[str, str]] = {}
        flags = None
        for line in read_lines(path) if path.exists() else ():
            if line.text.startswith("#"):
                continue
            if line.fields[0] == "version":
                if line.integer(line.fields[-1]) > _VERSION:
                    raise line.error("a later kaldipy wrote this folder; upgrade to read it")
            elif line.text.startswith("[") and line.text.endswith("]"):
                flags = sections.setdefault(line.text[1:-1].strip(), {})
            elif line.text.startswith("--") and flags is not None:
                flag, equals, value = line.text.partition("=")
                flags[flag.strip().replace("_", "-")] = value.strip() if equals else "true"
            else:
                raise line.error("expected a [section], or --flag=value inside one")
        return cls(sections, str(path))

    def write(self, folder: Name) -> None:
        lines = [f"version {_VERSION}"]
        for name, flags in self.sections.items():
            lines += ["", f"[{name}]", *(f"{flag}={value}" for flag, value in flags.items())]
        write_text(Path(folder, FILE_NAME), "\n".join(lines) + "\n")

    def section(self, name: str) -> dict[str, str]:
        """Return a copy of one section's flags; empty if it is absent."""
        return dict(self.sections.get(name, {}))

    def with_section(self, name: str, flags: Mapping[str, str]) -> Self:
        """Return these settings with one section replaced, or removed if `flags` is empty."""
        sections = {**self.sections, name: dict(flags)}
        return type(self)({key: value for key, value in sections.items() if value}, self.source)
