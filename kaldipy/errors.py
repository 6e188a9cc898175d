"""The exceptions. Each message is one line that names the file, the place and the cure."""

import sys
import warnings

__all__ = [
    "FormatError",
    "KaldipyError",
    "KaldipyWarning",
    "LimitError",
    "MismatchError",
    "UsageError",
]


class KaldipyError(Exception):
    """The root of every error that the user's input or environment causes."""


class FormatError(KaldipyError):
    """A file is truncated, corrupt or of the wrong kind."""


class MismatchError(KaldipyError):
    """Two inputs are each valid but do not belong together."""


class LimitError(KaldipyError):
    """An input passes a stated limit on size, nesting or work."""


class UsageError(KaldipyError):
    """An option or argument has a value that cannot be used."""


class KaldipyWarning(UserWarning):
    """A call leaves something unsaid, and what is assumed in its place may not be what is meant."""


def warn(message: str) -> None:
    """Give a `KaldipyWarning` at the line that called into the package, which shows it once."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("kaldipy."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, KaldipyWarning, stacklevel=level)


def require_type(value: object, kind: type, cure: str) -> None:
    """Raise `UsageError` for a value of another type, before it can fail somewhere obscure."""
    if not isinstance(value, kind):
        raise UsageError(f"expected {kind.__name__}, not {type(value).__name__}; {cure}")


def warn_if_string(value: object, cure: str = "split it into a list of words") -> None:
    """Warn of one string in place of several, which Python takes apart into characters."""
    if isinstance(value, str):
        warn(f"each character of a string is taken on its own here; {cure}")
