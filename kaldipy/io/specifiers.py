"""Table specifiers: ``ark,s,cs:feats.ark``, ``scp:wav.scp``, ``ark,scp,t:a.ark,a.scp``."""

import re
from typing import NamedTuple

from kaldipy.errors import UsageError

# o (each key is asked for once), bg (read ahead) and f (flush) never change what is read.
_READ_OPTIONS = {"ark", "scp", "b", "t", "o", "no", "s", "ns", "cs", "ncs", "p", "np", "bg"}
_WRITE_OPTIONS = {"ark", "scp", "b", "t", "f", "nf", "p"}


class Specifier(NamedTuple):
    """The options before the colon, and the extended file name after it."""

    options: tuple[str, ...]
    name: str

    def has(self, option: str) -> bool:
        """Say whether an option is on: a later ``ns`` undoes ``s``, and ``b`` undoes ``t``."""
        opposite = "b" if option == "t" else "n" + option
        return [word for word in self.options if word in (option, opposite)][-1:] == [option]


def is_specifier(text: str) -> bool:
    """Tell a table specifier from a plain file name."""
    return re.match(r"\s*(\w{1,3}, ?)*(ark|scp)(, ?\w{1,3})*:", text) is not None


def parse_specifier(text: str, *, writing: bool) -> Specifier:
    """Split and check an rspecifier or a wspecifier."""
    if not is_specifier(text):
        kind = "scp" if text.endswith(".scp") else "ark"
        wanted = "a table specifier" if writing else "a file or a table specifier"
        raise UsageError(f"'{text}' is not {wanted}; write {kind}:{text or 'FILE'}")
    head, _, name = text.partition(":")
    options = tuple(word.strip() for word in head.split(","))
    allowed = _WRITE_OPTIONS if writing else _READ_OPTIONS
    if unknown := [word for word in options if word not in allowed]:
        choices = ", ".join(sorted(allowed))
        raise UsageError(f"'{text}' has the option '{unknown[0]}'; choose from {choices}")
    if "ark" in options and "scp" in options:
        if not writing:
            raise UsageError(f"'{text}' is read as either ark: or scp:, not both")
        if "," not in name or options.index("scp") < options.index("ark"):
            raise UsageError(f"'{text}' needs two files; write ark,scp:FILE.ark,FILE.scp")
    return Specifier(options, name.strip())
