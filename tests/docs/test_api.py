"""The exported names, their docstrings and examples, and the page that is made from them."""

import compileall
import doctest
import pkgutil
import shutil
import subprocess
import sys

import pytest

from docs import make_api
from tests.conftest import ROOT

PACKAGES = make_api.packages()
each_package = pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.__name__)


def test_the_page_is_up_to_date():
    assert (ROOT / "docs/api.md").read_text() == make_api.reference(), "run make docs"


@each_package
def test_names_have_docstrings_and_hide_no_module(package):
    assert [entry.name for entry in make_api.entries(package) if not entry.doc] == []
    modules = {each.name for each in pkgutil.iter_modules(getattr(package, "__path__", []))}
    assert modules & set(package.__all__) == set()
    assert set(package.__all__) <= set(dir(package))


@pytest.mark.filterwarnings("error::kaldipy.errors.KaldipyWarning")
@each_package
def test_the_examples_give_what_they_show(package, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    exec(f"{make_api.PREAMBLE}from {package.__name__} import *", names := {})
    entries = [make_api.Entry(package.__name__, package.__doc__), *make_api.entries(package)]
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    for entry in [*entries, *(member for each in entries for member in each.members)]:
        runner.run(doctest.DocTestParser().get_doctest(entry.doc, names, entry.name, None, 0))
    assert runner.failures == 0


def test_packages_import_lazily_and_need_no_sources(tmp_path):
    skipped = shutil.ignore_patterns("__pycache__", "models", "cli")
    copy = shutil.copytree(ROOT / "kaldipy", tmp_path / "kaldipy", ignore=skipped)
    for path in copy.rglob("__init__.py"):
        compileall.compile_file(path, legacy=True, quiet=1)
        path.unlink()
    lazy = [package.__name__ for package in PACKAGES if hasattr(package, "__path__")]
    program = f"""
import sys, {", ".join(lazy)}
assert kaldipy.scoring.__file__.endswith(".pyc") and not {{"numpy", "numba"}} & set(sys.modules)
print(kaldipy.io.SymbolTable.__module__)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed == "kaldipy.io.symbols\n"
