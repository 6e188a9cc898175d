"""A package's public names, each imported at its first use so that commands start quickly."""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__getattr__`` and ``__dir__``.

    Its ``__init__.py`` lists the names in ``__all__``, and imports them under ``TYPE_CHECKING``,
    one statement for each module. That tells type checkers, editors and this function where each
    name lives.
    """
    module = sys.modules[package]
    # The compiled code has each module's name just before the names that come from it. It is at
    # hand, even in an install without sources, and nothing need be read or parsed.
    mentioned = sys._getframe(1).f_code.co_names

    def get(name: str) -> Any:
        if name in module.__all__:
            before = mentioned[: mentioned.index(name)]
            home = next(each for each in reversed(before) if each.startswith("kaldipy."))
            setattr(module, name, value := getattr(importlib.import_module(home), name))
            return value
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return get, lambda: sorted({*vars(module), *module.__all__})
