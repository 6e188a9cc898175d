"""A package's public names, each imported at its first use so that commands start quickly."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__getattr__`` and ``__dir__``.

    Its ``__init__.py`` lists the names in ``__all__``, and imports them under ``TYPE_CHECKING``.
    Those imports tell type checkers, editors and this function where each name lives.
    """
    module = sys.modules[package]

    def get(name: str) -> Any:
        if name in module.__all__:
            import ast

            for node in ast.walk(ast.parse(Path(str(module.__file__)).read_bytes())):
                if isinstance(node, ast.ImportFrom) and any(one.name == name for one in node.names):
                    value = getattr(importlib.import_module(str(node.module)), name)
                    setattr(module, name, value)
                    return value
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return get, lambda: sorted({*vars(module), *module.__all__})
