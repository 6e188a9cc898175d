import struct
from dataclasses import replace

import numpy as np
import pytest

from kaldipy.errors import FormatError, KaldipyError
from kaldipy.lattice.core import END, Lattice, LatticeArc
from kaldipy.lattice.files import LATTICE, STATE_LATTICE
from kaldipy.lattice.notes import Notes
from tests.lattice.toys import Way, archive, random_arcs, random_lattice, unarchive, ways

NOTES = Notes(1 / 12, 0.5, 0.03, {1: "één", 2: "two", 3: "三", 9: "unused"}, word_aligned=True)


@pytest.mark.parametrize("codec", [LATTICE, STATE_LATTICE])
@pytest.mark.parametrize("binary", [True, False])
def test_every_form_keeps_every_path(codec, binary):
    arcs = {f"u{seed}": random_arcs(seed) for seed in range(20)} | {"none": []}
    data = archive(codec, binary, **{key: Lattice.from_arcs(each) for key, each in arcs.items()})
    for reading in (LATTICE, STATE_LATTICE):
        read = unarchive(data, reading)
        assert {key: ways(read[key]) for key in arcs} == {key: ways(arcs[key]) for key in arcs}


def test_text_may_leave_out_weights_and_start_anywhere(run):
    text = "a\r\n7 3 5\r\n3 9 6 1,2,4_4\r\n9\r\n\r\nb \n0 1 4 5 1,2\n1 2 0 0\n2 0.5,0\n"
    read = unarchive(run("lattice-copy", stdin="\ufeff" + text).stdout)
    assert ways(read["a"]) == [Way((5, 6), (4, 4), 1, 2)]
    assert ways(read["b"]) == [Way((5,), (4,), 1.5, 2)]


def test_notes_travel_with_only_the_words_in_use():
    notes = unarchive(archive(u=random_lattice(1).with_notes(NOTES)))["u"].notes
    assert notes == replace(NOTES, words={0: "<eps>", 1: "één", 2: "two", 3: "三"})


def test_a_noted_scale_lapses_when_another_program_changes_the_costs():
    data = archive(u=Lattice.linear([1], [4], acoustic_cost=120.0, notes=NOTES))
    notes = unarchive(data.replace(struct.pack("<f", 120), struct.pack("<f", 10)))["u"].notes
    assert (notes.acoustic_scale, notes.word_penalty, notes.spell(1)) == (1, 0, "één")


def test_kaldis_lattices_are_written_again_as_they_were(kaldi_ref):
    text = (kaldi_ref / "an4/tri1/first.lat.txt").read_bytes()
    assert archive(binary=False, **unarchive(text)) == text
    theirs = (kaldi_ref / "an4/tri1/first-ten.lat").read_bytes()
    ours = archive(**unarchive(theirs))
    assert archive(binary=False, **unarchive(ours)).startswith(text)
    differences = np.frombuffer(ours, np.uint8) != np.frombuffer(theirs, np.uint8)
    assert differences.sum() <= 10 * 8  # the property bits of each header


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u \n0 1 1\n1 0 1\n1\n", "cycle"),
        ("u \n0 1 word\n1\n", "whole number"),
        ("u \n0 1 1 nan,0,\n1\n", "NaN"),
        ("u \n0 -1 1\n", "negative"),
        ("u \n0 1\n", "arc or final state"),
        ("u \0BFM ", "something else"),
    ],
)
def test_bad_text_is_named(text, message):
    with pytest.raises(FormatError, match=message):
        unarchive(text.encode())


@pytest.mark.parametrize("codec", [LATTICE, STATE_LATTICE])
def test_damage_gives_an_error_or_a_sound_lattice(codec):
    data, random = archive(codec, u=random_lattice(3).with_notes(NOTES)), np.random.default_rng(0)
    for size in range(3, len(data), 7):
        with pytest.raises(FormatError):
            unarchive(data[:size])
    for _ in range(300):
        damaged = bytearray(data)
        damaged[random.integers(2, len(data))] = random.choice([0, 1, 127, 128, 255])
        try:
            lattice = unarchive(bytes(damaged))["u"]
        except KaldipyError:
            continue
        assert (lattice.source < lattice.next_state).all()
        assert lattice.id_offsets[-1] == len(lattice.transition_ids)


def test_dead_ends_and_huge_state_numbers_cost_nothing():
    arcs = [LatticeArc(0, 2_000_000_000, 1), LatticeArc(0, 5, 2), LatticeArc(2_000_000_000, END)]
    assert Lattice.from_arcs(arcs).arcs() == [LatticeArc(0, 1, 1), LatticeArc(1, END)]
