"""Export lattices as FSTs, HTK SLF or Graphviz."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from urllib.parse import quote

from kaldipy.cli._batch import Batch, convert_table
from kaldipy.cli._framework import command
from kaldipy.cli._lattices import WORDS, Scales, Speller
from kaldipy.fst.core import Fst
from kaldipy.fst.epsilons import remove_epsilons_locally
from kaldipy.fst.files import FST
from kaldipy.io.streams import atomic_folder, write_text
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.export import format_dot, format_slf, to_fst
from kaldipy.lattice.files import LATTICE
from kaldipy.lattice.notes import Weights
from kaldipy.options import option


@command
def lattice_to_fst(
    lattices: str,
    output: str,
    *,
    acoustic_scale: float = option(0.0, "Weight of acoustic costs."),
    lm_scale: float = option(0.0, "Weight of graph costs."),
    rm_eps: bool = option(True, "Remove the wordless arcs that are cheap to remove."),
) -> None:
    """Turn lattices into acceptors of their words, by default with no costs."""

    def convert(_: str, lattice: Lattice) -> Fst:
        fst = to_fst(lattice, Weights(acoustic_scale, lm_scale))
        return remove_epsilons_locally(fst) if rm_eps else fst

    convert_table(lattices, LATTICE, convert, output, FST)


@command
def lattice_to_slf(
    lattices: str = "ark:-", folder: str = "-", *, scales: Scales, words: str = WORDS
) -> None:
    """Write lattices in HTK's Standard Lattice Format, as FOLDER/KEY.slf or to standard output.

    Pass them through lattice-align-words first, so that the times are those of the words.
    """
    _export(lattices, folder, ".slf", format_slf, scales, Speller(words))


@command
def lattice_to_dot(
    lattices: str = "ark:-", folder: str = "-", *, scales: Scales, words: str = WORDS
) -> None:
    """Draw lattices for Graphviz, as FOLDER/KEY.dot or to standard output.

    decode | lattice-prune --beam=3 | lattice-to-dot | dot -Tsvg > lattice.svg
    """
    _export(lattices, folder, ".dot", format_dot, scales, Speller(words))


def _export(
    lattices: str,
    folder: str,
    suffix: str,
    format_: Callable[[Lattice, str, Weights], str],
    scales: Scales,
    spell: Speller,
) -> None:
    batch = Batch()
    with ExitStack() as files:
        target = None if folder == "-" else files.enter_context(atomic_folder(folder))
        for key, text in batch.map(
            lambda key, lattice: format_(spell(lattice), key, scales.of(lattice)),
            batch.read(lattices, LATTICE),
        ):
            name = re.sub(r"[%/\\:]", lambda unsafe: quote(unsafe[0], safe=""), key)
            write_text("-" if target is None else target / (name + suffix), text)
        batch.finish()
