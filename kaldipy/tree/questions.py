"""The questions that a tree may ask: sets of values, for each key."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from kaldipy.hmm.topology import Topology
from kaldipy.io.serial import Reader, Writer
from kaldipy.tree.context import MAX_CONTEXT_WIDTH, TreeError, check_context
from kaldipy.tree.nodes import PDF_CLASS

_NO_REFINEMENT = 0, 2  # Kaldi's rounds of refinement, and the clusters that a round considers


@dataclass(frozen=True)
class Questions:
    """Sets of values by key, which is a position in the window or `PDF_CLASS`."""

    by_key: Mapping[int, Sequence[tuple[int, ...]]]

    @classmethod
    def from_phone_sets(
        cls, phone_sets: Iterable[Iterable[int]], topology: Topology, context_width: int = 3
    ) -> Questions:
        """Ask about the sets at every position, and whether a pdf-class is at most each value."""
        check_context(context_width, 0)
        sets = sorted({tuple(sorted(set(phones))) for phones in phone_sets})
        if unknown := set().union(*sets) - {0, *topology.phones}:
            raise TreeError(f"a question has phone {min(unknown)}, which the topology lacks")
        num_classes = max(map(topology.num_pdf_classes, topology.phones))
        prefixes = [tuple(range(size)) for size in range(1, num_classes)]
        return cls({PDF_CLASS: prefixes, **dict.fromkeys(range(context_width), sets)})

    @classmethod
    def read(cls, reader: Reader) -> Questions:
        """Read Kaldi's text or binary form."""
        reader.expect("<Questions>")
        by_key = {}
        while reader.one_of("<Key>", "</Questions>") == "<Key>":
            key = reader.int32()
            reader.expect("<QuestionsForKey>")
            sets = [tuple(reader.int_vector().tolist()) for _ in range(reader.size())]
            reader.expect("<RefineClustersOptions>")
            rounds, _ = reader.int32(), reader.int32()
            reader.expect("</RefineClustersOptions>", "</QuestionsForKey>")
            if rounds:
                raise reader.error("questions are not refined; compile with --num-iters-refine=0")
            if not PDF_CLASS <= key < MAX_CONTEXT_WIDTH or any(v < 0 for s in sets for v in s):
                raise reader.error("a question has an impossible key or value")
            by_key[key] = sets
        return cls(by_key)

    def write(self, writer: Writer) -> None:
        """Write Kaldi's text or binary form."""
        writer.token("<Questions>")
        for key, sets in sorted(self.by_key.items()):
            writer.token("<Key>")
            writer.int32(key)
            writer.token("<QuestionsForKey>")
            writer.int32(len(sets))
            for values in sets:
                writer.int_vector(values)
            writer.token("<RefineClustersOptions>")
            for number in _NO_REFINEMENT:
                writer.int32(number)
            writer.token("</RefineClustersOptions>", "</QuestionsForKey>")
        writer.token("</Questions>")
