"""Programs written against any release still find its names, parameters, commands and flags."""

import importlib
import inspect
import json
import math
import os

import pytest

from tests.released.snapshot import FOLDER, ROOT, describe, describe_command, members, parameters


def rows(release, kind):
    found = map(json.loads, release.read_text().splitlines())
    return [row for row in found if row["kind"] == kind]


@pytest.fixture(params=sorted(FOLDER.iterdir()), ids=lambda path: path.stem)
def release(request):
    return request.param


def find(name):
    """Look a name up as ``from module import name`` does."""
    path, _, member = name.partition(":")
    module, _, name = path.rpartition(".")
    value = getattr(importlib.import_module(module), name)
    return getattr(value, member) if member else value


def split(spelled):
    """Return the parameters that can be given by position, and the rest."""
    first = next((at for at, each in enumerate(spelled) if each[0] == "*"), len(spelled))
    return spelled[:first], [each for each in spelled[first:] if each != "*"]


def broken_calls(old, new, renamed=()):
    """Say in which ways a call that fitted the `old` parameters may not fit the `new` ones."""
    old = [
        f"{renamed[p.split('=')[0]]}={p.split('=')[1]}" if p.split("=")[0] in renamed else p
        for p in old
    ]

    def keeps(before, now):
        return now == before or now.startswith(f"{before}=")

    (by_position, by_name), now_by_position = split(old), split(new)[0]
    for at, before in enumerate(by_position):
        if not any(keeps(before, now) for now in now_by_position[at : at + 1]):
            yield f"{before} is no longer parameter {at + 1}"
    for before in by_name:
        if not any(keeps(before, now) for now in new):
            yield f"{before} is gone"
    for now in new:
        if "=" not in now and now[0] != "*" and now not in old:
            yield f"{now} is now required"


def broken_promises(row):
    try:
        value = find(row["name"])
    except (ImportError, AttributeError) as error:
        yield str(error)
        return
    if "parameters" in row:
        renamed = getattr(value, "released_keywords", {})
        yield from broken_calls(row["parameters"], parameters(value), renamed)
    now = describe(value)
    for key in ("value", "fields"):
        if key in row and now.get(key) != row[key]:
            yield f"its {key} is now {now.get(key)}"
    if "members" in row:
        yield from (f"{name} is gone" for name in set(row["members"].split()) - members(value))
        for name in set(now.get("abstract", ())) - set(row.get("abstract", ())):
            yield f"a subclass must now define {name}"
        for base in row.get("bases", ()):
            if not (inspect.isclass(find(base)) and find(base) in value.__mro__):
                yield f"it is no longer a {base}"


def test_names_keep_their_parameters_and_members(release):
    found = rows(release, "names")
    assert len(found) > 1000
    assert [f"{row['name']}: {why}" for row in found for why in broken_promises(row)] == []


def test_a_star_imports_what_it_did(release):
    modules = {}
    for row in rows(release, "names"):
        module, _, name = row["name"].partition(":")[0].rpartition(".")
        modules.setdefault(module, set()).add(name)
    for module, names in modules.items():
        exec(f"from {module} import *", imported := {})
        assert names <= imported.keys(), module


def test_commands_keep_their_arguments_and_flags(release):
    broken = []
    for row in rows(release, "commands"):
        name, now = row["name"], describe_command(row["name"])
        lost = row["flags"].items() - now["flags"].items()
        broken += [f"{name} {flag}={default}" for flag, default in lost]
        if "arguments" in row:
            (least, most), (now_least, now_most) = row["arguments"], now["arguments"]
            if now_least > least or (
                now_most is not None and now_most < (math.inf if most is None else most)
            ):
                broken.append(f"{name} takes {now_least} to {now_most} arguments")
        if not os.access(ROOT / "bin" / name, os.X_OK):
            broken.append(f"bin/{name}")
    assert broken == []


def test_scripts_stay_where_they_were(release):
    assert [
        row["name"] for row in rows(release, "scripts") if not (ROOT / row["name"]).exists()
    ] == []


@pytest.mark.parametrize(
    ("new", "breaks"),
    [
        ("a b=1 * c=None", False),
        ("a=0 b=1 d=2 * e=3 c=None", False),
        ("a b=1 c=None", False),
        ("b=1 a * c=None", True),
        ("a b=2 * c=None", True),
        ("a b * c=None", True),
        ("a * b=1 c=None", True),
        ("a b=1", True),
        ("a b=1 * c=None d", True),
    ],
)
def test_the_check_tells_a_break_from_an_addition(new, breaks):
    assert any(broken_calls(["a", "b=1", "*", "c=None"], new.split())) == breaks
