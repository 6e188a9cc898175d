import graphlib
import operator
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import grimp
import pytest

from kaldipy.parallel.executor import ThreadExecutor, map_ordered
from tests.conftest import ROOT


def test_packages_import_only_from_the_layers_below():
    lint = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(lint, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("kaldipy", cache_dir=None)
    # A package's own `__init__` only names what it exports.
    modules = {name for name in graph.modules if not graph.find_children(name)}
    imports = {name: graph.find_modules_directly_imported_by(name) & modules for name in modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 400


def test_no_two_classes_share_a_name():
    sources = (path.read_text() for path in (ROOT / "kaldipy").rglob("*.py"))
    names = Counter(
        name for text in sources for name in re.findall(r"^class ([A-Z]\w+)", text, re.M)
    )
    assert len(names) > 300
    assert [name for name, count in names.items() if count > 1] == ["Model"]  # and Vosk's


@pytest.mark.parametrize("num_threads", [1, 3])
def test_mapping_keeps_order_and_reads_little_ahead(num_threads):
    source = iter(range(1000))
    results = map_ordered(lambda number: -number, source, num_threads)
    assert [next(results) for _ in range(5)] == [0, -1, -2, -3, -4]
    assert next(source) < 20


@pytest.mark.parametrize("count", [1, 2, 7])
def test_shards_reduce_in_order(count):
    shards = ThreadExecutor(3).shards(str, range(count))
    shards.update(operator.add, "-")
    assert shards.reduce(operator.mul, operator.add, 2) == "".join(
        f"{n}-" * 2 for n in range(count)
    )


@pytest.mark.parametrize(("module", "name"), [("old", "Renamed"), ("moved", "Pair")])
def test_a_cache_that_names_a_class_now_gone_is_compiled_again(tmp_path, module, name):
    def run(module, name):
        for stale in tmp_path.glob("*.py"):
            stale.unlink()
        (tmp_path / f"{module}.py").write_text(
            f"from collections import namedtuple\n{name} = namedtuple('{name}', 'a b')\n"
        )
        (tmp_path / "sums.py").write_text(
            f"from kaldipy.kernels.jit import kernel\nfrom {module} import {name} as Both\n"
            "@kernel\ndef add(both): return both.a + both.b\n"
        )
        program = f"import sys; sys.path.append({str(ROOT)!r}); from sums import *"
        command = [sys.executable, "-B", "-c", program + "; print(add(Both(1, 2)))"]
        return int(subprocess.check_output(command, cwd=tmp_path))

    assert run("old", "Pair") == 3
    assert run(module, name) == 3
