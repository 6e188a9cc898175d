"""Kaldi's lattices note no acoustic scale: the library says so, and the commands do not."""

import pickle
import warnings
from dataclasses import replace

import pytest

from kaldipy.errors import KaldipyWarning
from kaldipy.io import TableWriter, read_table
from kaldipy.lattice import (
    LATTICE,
    Weights,
    arc_posteriors,
    best_path,
    confusion_network,
    nbest_paths,
    prune,
)
from kaldipy.lattice.costs import scale_costs
from kaldipy.lattice.determinize import determinize

pytestmark = pytest.mark.filterwarnings("error::kaldipy.errors.KaldipyWarning")
TEXT = "a \n0 1 1 1,20,7\n0 1 2 5,10,7\n1\n\n"  # word 1 wins at a scale of 0.1, and word 2 at 1


@pytest.fixture
def lattice(tmp_path):
    (tmp_path / "lat").write_text(TEXT)
    return dict(read_table(tmp_path / "lat"))["a"]


@pytest.mark.parametrize(
    "use",
    [best_path, arc_posteriors, confusion_network, determinize, scale_costs]
    + [lambda lattice, use=use: use(lattice, 2) for use in (nbest_paths, prune)],
)
def test_one_warning_points_at_the_caller(use, lattice):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("default")
        for _ in range(2):
            use(lattice)
    assert [(each.category, each.filename) for each in seen] == [(KaldipyWarning, __file__)]


def test_the_scale_is_1_unless_it_is_stated(lattice):
    with pytest.warns(KaldipyWarning, match="acoustic_scale"):
        assert best_path(pickle.loads(pickle.dumps(lattice))).words == [2]
    assert best_path(lattice, Weights(acoustic_scale=0.1)).words == [1]
    assert best_path(scale_costs(lattice, acoustic_scale=0.1)).words == [1]
    assert best_path(lattice.with_notes(replace(lattice.notes, acoustic_scale=1.0))).words == [2]


def test_a_file_tells_a_scale_of_1_from_none(lattice, tmp_path):
    spelled = replace(lattice.notes, words={1: "one", 2: "two"})
    with TableWriter(tmp_path / "out", LATTICE) as writer:
        writer["bare"] = lattice
        writer["spelled"] = lattice.with_notes(spelled)
        writer["noted"] = lattice.with_notes(replace(spelled, acoustic_scale=1.0))
    back = dict(read_table(tmp_path / "out"))
    assert best_path(back.pop("noted")).spelled == ["two"]
    for each in back.values():
        with pytest.warns(KaldipyWarning):
            best_path(each)


@pytest.mark.parametrize(
    "command",
    [
        *(f"lattice-{name}" for name in ("best-path", "to-slf", "to-dot", "to-ctm-conf")),
        *(f"lattice-{name} ark:- ark:-" for name in ("1best", "prune", "scale", "to-nbest")),
        *(
            f"lattice-{name} ark:- ark:-"
            for name in ("to-post", "determinize-pruned", "mbr-decode")
        ),
    ],
)
def test_commands_keep_kaldis_default_in_silence(command, run):
    name, *tables = command.split()
    given = run(name, "--acoustic-scale=1", *(tables or ["ark:-"]), stdin=TEXT).stdout
    assert given and run(name, *(tables or ["ark:-"]), stdin=TEXT).stdout == given
