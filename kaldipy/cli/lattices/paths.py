"""Best path, N-best lists and oracle paths of lattices."""

import logging
import sys
from contextlib import ExitStack

import numpy as np

from kaldipy.cli._batch import Batch, convert_table
from kaldipy.cli._framework import command
from kaldipy.cli._lattices import Scales, Speller
from kaldipy.cli._phones import parse_phones
from kaldipy.io.codecs import FLOAT, INT, INT_VECTOR, TOKENS
from kaldipy.io.tables import TableLookup, TableWriter
from kaldipy.io.text import read_lines
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.files import LATTICE
from kaldipy.lattice.oracle import oracle_path
from kaldipy.lattice.paths import Path, best_path, nbest_paths, only_path, random_paths
from kaldipy.options import option, require
from kaldipy.scoring.edits import ErrorCounts, count_errors

_log = logging.getLogger(__name__)


@command
def lattice_best_path(
    lattices: str = "ark:-",
    transcripts: str = "",
    alignments: str = "",
    *,
    scales: Scales,
    word_symbol_table: str = option(
        "", "words.txt, for lattices that do not come from decode and so carry no spellings."
    ),
) -> None:
    """Find the best path of each lattice.

    With no outputs named, it prints "utterance-id WORDS..." lines. Otherwise it writes word-ids to
    TRANSCRIPTS and transition-ids to ALIGNMENTS, and --word-symbol-table shows the words on stderr.

        compute-mfcc a.wav | decode | lattice-best-path
        lattice-best-path --acoustic-scale=0.083 ark:lat.ark ark,t:words.int
    """
    batch, spell = Batch(), Speller(word_symbol_table)
    paths = batch.map(
        lambda _, lattice: best_path(spell(lattice), scales.of(lattice)),
        batch.read(lattices, LATTICE),
    )
    with (
        TableWriter("" if transcripts or alignments else "ark,t:-", TOKENS) as printed,
        TableWriter(transcripts, INT_VECTOR) as words,
        TableWriter(alignments, INT_VECTOR) as frames,
    ):
        for key, path in paths:
            printed.write(key, path.spelled)
            words.write(key, path.words)
            frames.write(key, path.transition_ids)
            if word_symbol_table and not printed:
                print(key, *path.spelled, file=sys.stderr)
            _log.debug("%s: costs %g (graph), %g", key, path.graph_cost, path.acoustic_cost)
        batch.finish()


@command
def lattice_1best(
    lattices: str = "ark:-",
    output: str = "ark:-",
    *,
    scales: Scales,
    word_ins_penalty: float | None = option(None, "Cost of each word, in choosing the path."),
) -> None:
    """Keep the best path of each lattice, as a lattice with its costs unscaled."""

    def best(_: str, lattice: Lattice) -> Lattice:
        return best_path(lattice, scales.of(lattice, word_ins_penalty)).to_lattice()

    convert_table(lattices, LATTICE, best, output, LATTICE)


@command
def lattice_to_nbest(
    lattices: str = "ark:-",
    output: str = "ark:-",
    *,
    n: int = option(1, "How many paths to take."),
    scales: Scales,
    random: bool = option(False, "Take random paths, choosing evenly among each state's arcs."),
    srand: int = option(0, "The seed of --random."),
) -> None:
    """Write the N best paths of each lattice as lattices, with the keys KEY-1, KEY-2 and so on.

    decode | lattice-to-nbest --n=10 | lattice-best-path
    """
    require(n >= 1, f"--n is {n}; give 1 or more")
    batch, generator = Batch(), np.random.default_rng(abs(srand))

    def take(_: str, lattice: Lattice) -> list[Path]:
        if random:
            return random_paths(lattice, n, generator)
        return nbest_paths(lattice, n, scales.of(lattice))

    with TableWriter(output, LATTICE) as writer:
        for key, paths in batch.map(take, batch.read(lattices, LATTICE)):
            for rank, path in enumerate(paths, 1):
                writer.write(f"{key}-{rank}", path.to_lattice())
        batch.finish()


@command
def nbest_to_linear(
    lattices: str,
    alignments: str,
    transcripts: str = "",
    graph_costs: str = "",
    acoustic_costs: str = "",
) -> None:
    """Split lattices of one path each into their transition-ids, word-ids and two costs."""
    batch = Batch()
    with (
        TableWriter(alignments, INT_VECTOR) as frames,
        TableWriter(transcripts, INT_VECTOR) as words,
        TableWriter(graph_costs, FLOAT) as graph,
        TableWriter(acoustic_costs, FLOAT) as acoustic,
    ):
        for key, path in batch.map(lambda _, lat: only_path(lat), batch.read(lattices, LATTICE)):
            frames.write(key, path.transition_ids)
            words.write(key, path.words)
            graph.write(key, path.graph_cost)
            acoustic.write(key, path.acoustic_cost)
        batch.finish()


@command
def linear_to_nbest(
    alignments: str, transcripts: str, graph_costs: str, acoustic_costs: str, output: str
) -> None:
    """Join transition-ids, word-ids and costs into lattices of one path. A cost given as '' is 0.

    linear-to-nbest ark:ali.ark ark:text.int '' '' ark:-
    """
    with ExitStack() as files:
        words = files.enter_context(TableLookup(transcripts, INT_VECTOR))
        tables = [
            files.enter_context(TableLookup(name, FLOAT)) if name else None
            for name in (graph_costs, acoustic_costs)
        ]

        def join(key: str, ids: list[int]) -> Lattice:
            graph, acoustic = (0.0 if table is None else table[key] for table in tables)
            return Lattice.linear(words[key], ids, graph_cost=graph, acoustic_cost=acoustic)

        convert_table(alignments, INT_VECTOR, join, output, LATTICE)


@command
def lattice_oracle(
    lattices: str,
    references: str,
    transcripts: str,
    edit_distances: str = "",
    *,
    word_symbol_table: str = option("", "words.txt; show each path's words on stderr."),
    wildcard_symbols: str = option("", "Colon-separated word-ids to leave out on both sides."),
    wildcard_symbols_list: str = option("", "A file of such words; needs --word-symbol-table."),
    write_lattices: str = option("", "A wspecifier for the paths, as lattices."),
) -> None:
    """Find the path of each lattice that is closest to its reference, and log the oracle WER.

    REFERENCES and TRANSCRIPTS hold word-ids.

        lattice-oracle ark:lat.ark ark:text.int ark,t:oracle.int
    """
    batch, spell, total = Batch(), Speller(word_symbol_table), ErrorCounts()
    wildcards = {0, *parse_phones(wildcard_symbols, "a word-id in --wildcard-symbols")}
    for line in read_lines(wildcard_symbols_list) if wildcard_symbols_list else ():
        if spell.symbols is None or line.text not in spell.symbols:
            raise line.error(f"--word-symbol-table must be given, and must have {line.text}")
        wildcards.add(spell.symbols[line.text])
    with (
        TableLookup(references, INT_VECTOR) as ref,
        TableWriter(transcripts, INT_VECTOR) as words,
        TableWriter(edit_distances, INT) as distances,
        TableWriter(write_lattices, LATTICE) as paths,
    ):
        for key, (path, errors) in batch.map(
            lambda key, lattice: oracle_path(spell(lattice), ref[key], wildcards),
            batch.read(lattices, LATTICE),
        ):
            reference, hyp = (
                [word for word in side.tolist() if word not in wildcards]
                for side in (ref[key], path.words)
            )
            total += count_errors(reference, hyp)
            words.write(key, hyp)
            distances.write(key, errors)
            if paths:
                paths.write(key, path.to_lattice())
            if word_symbol_table:
                print(key, "(oracle)", *path.spelled, file=sys.stderr)
        batch.finish()
    _log.info("Overall %s", total.line())
