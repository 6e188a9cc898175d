"""A package's public names, each imported at its first use so that commands start quickly."""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return a package's ``__getattr__`` and ``__dir__``.

    Its ``__init__.py`` lists the names in ``__all__``, and imports them under ``TYPE_CHECKING``.
    Those imports tell type checkers, editors and this function where each name lives. They are
    read from the compiled code, which a zipped or frozen program has too.
    """
    module, code = sys.modules[package], sys._getframe(1).f_code

    def get(name: str) -> Any:
        if name in module.__all__:
            import dis

            for step in dis.get_instructions(code):
                if step.opname == "IMPORT_NAME":
                    home = step.argval
                elif step.opname == "IMPORT_FROM" and step.argval == name:
                    setattr(module, name, value := getattr(importlib.import_module(home), name))
                    return value
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return get, lambda: sorted({*vars(module), *module.__all__})
