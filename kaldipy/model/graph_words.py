"""A model whose phones, words and tree lie wherever its folder has them, or only in its graph."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from kaldipy.arrays import Array
from kaldipy.errors import KaldipyError, MismatchError, UsageError
from kaldipy.fst.core import Fst, GraphError
from kaldipy.fst.files import read_fst
from kaldipy.graph import lookahead_files as files
from kaldipy.hmm.topology import TopologyError
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.array_cache import cached_arrays, file_stamp
from kaldipy.io.serial import read_object
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.text import read_lines
from kaldipy.lang.g2p import Guesser, Guesses
from kaldipy.lang.lexicon import IndexedEntries, Lexicon, Pronunciation, read_lexicon
from kaldipy.lang.packed_lexicon import PackedEntries, Spellings, pack_entries
from kaldipy.lang.phones import (
    base_names,
    made_up_phones,
    real_phones,
    word_boundaries,
)
from kaldipy.lang.transducer import number_lexicon
from kaldipy.lattice.boundaries import read_align_lexicon, read_word_boundaries
from kaldipy.model.base import Model, ModelFacts
from kaldipy.tree.context import ContextDependency

if TYPE_CHECKING:
    from kaldipy.graph.recover_tree import RecoveredTree

_log = logging.getLogger(__name__)

_UNKNOWN_WORDS = ("[unk]", "<unk>", "<UNK>")
_MOST_EXAMPLES = 20_000  # words from which spelling is learned
_LAYOUT = 1  # of the cached arrays


class GraphWordsModel(Model):
    """The base of Vosk's and Kaldi's neural models. It needs `transitions` and `graph_folder`.

    What no file gives is recovered from the graph when it is first needed, and kept in the cache.
    Decoding with the model's own graph needs none of that.
    """

    scores_in_context: ClassVar[bool] = True

    # Phones

    @cached_property
    def phones(self) -> SymbolTable:
        """Without a ``phones.txt`` that fits, they are named by their numbers."""
        own, roles = self.transitions.topology.phones, self._listed_boundaries
        if path := self._find("phones.txt"):
            table = SymbolTable.read(path)
            named = word_boundaries(table)
            agrees = not (roles and named) or all(roles.get(n) == named.get(n) for n in own)
            if agrees and set(own) <= set(real_phones(table).values()):
                return table
            _log.info("%s does not fit the model, so phones are named by number.", path)
        return made_up_phones(own, roles)

    @cached_property
    def word_boundaries(self) -> Mapping[int, str]:
        return self._listed_boundaries or word_boundaries(self.phones)

    @cached_property
    def _listed_boundaries(self) -> Mapping[int, str]:
        return read_word_boundaries(path) if (path := self._find("word_boundary.int")) else {}

    @cached_property
    def silence_phones(self) -> list[int]:
        """If nothing tells, it is the first phone, as Kaldi numbers them."""
        return super().silence_phones or [self.transitions.topology.phones[0]]

    @cached_property
    def facts(self) -> ModelFacts:
        facts = super().facts
        if facts.unknown_word == ModelFacts.unknown_word:
            facts = replace(facts, unknown_word=self._unknown_word or facts.unknown_word)
        return facts

    # The tree

    @property
    def has_own_tree(self) -> bool:
        return self._find("tree") is not None

    @cached_property
    def tree(self) -> ContextDependency:
        """Its own, or else a table of the contexts in its graph: see `inexact_words`."""
        if not (path := self._find("tree")):
            return self._recovered_tree.tree
        tree, own = read_object(path, ContextDependency.read), self.transitions
        with suppress(TopologyError):
            if np.array_equal(TransitionModel.from_tree(tree, own.topology).tuples, own.tuples):
                return tree
        raise MismatchError(
            f"{path} is not the tree of the model in {self.path}; use the one that it was trained "
            "with, or remove it"
        )

    def inexact_words(self, entries: Iterable[Pronunciation]) -> list[str]:
        if self.has_own_tree:
            return []
        numbered = number_lexicon(Lexicon(list(entries), None), self.phones)
        pairs = zip(numbered.lexicon.entries, self._recovered_tree.shows(numbered.spellings))
        return list({entry.word: None for entry, is_shown in pairs if not is_shown})

    @cached_property
    def _recovered_tree(self) -> RecoveredTree:
        from kaldipy.graph.recover_tree import RecoveredTree, recover_tree

        names = base_names(self.phones)
        first = {name: phone for phone, name in reversed(names.items())}
        kin = {phone: first[name] for phone, name in names.items()}
        arrays = self._recover(
            "tree", kin, lambda graph: recover_tree(graph, self.transitions, kin).to_arrays()
        )
        return RecoveredTree.from_arrays(arrays)

    # Words

    @property
    def has_lexicon(self) -> bool:
        return self.lists_pronunciations or self._graph_folder is not None

    @property
    def lists_pronunciations(self) -> bool:
        return bool(self._find("lexicon.txt") or self._align_lexicon)

    @cached_property
    def lexicon(self) -> Lexicon:
        """That of ``lexicon.txt``, of ``align_lexicon.int``, or else of the graph."""
        names = base_names(self.phones)
        if path := self._find("lexicon.txt"):
            return self.with_silence(read_lexicon(path, phones=set(names.values())))
        arrays: Mapping[str, Array]
        if listed := self._align_lexicon:
            key = _LAYOUT, self._stamps, file_stamp(listed), list(names)
            arrays = cached_arrays("lexicon", key, lambda: self._pack(_read_listed(listed, names)))
        else:
            arrays = self._recovered_entries()
        return self.with_silence(Lexicon(PackedEntries(arrays, names)))

    def guesser(self, lexicon: Lexicon) -> Callable[[Iterable[str]], Guesses]:
        """A part of a large vocabulary teaches spelling well enough, and far sooner."""
        if not isinstance(entries := lexicon.entries, IndexedEntries):
            return super().guesser(lexicon)
        learned = cache(lambda: Guesser(Lexicon(entries.sample(_MOST_EXAMPLES))))

        def guess(words: Iterable[str]) -> Guesses:
            missing = [word for word in words if word not in lexicon]
            return learned().guess_missing(missing) if missing else Guesses([], [])

        return guess

    def with_silence(self, lexicon: Lexicon) -> Lexicon:
        """The silence is the graph's, unless the model's settings name one."""
        given = self.settings.section("model")
        lexicon = super().with_silence(lexicon)
        if not self._graph_folder:
            return lexicon
        phone, probability = self._silence
        if not phone:  # as when the graph has no sentence without words
            return lexicon if lexicon.optional_silence in self.phones else _without_silence(lexicon)
        if "--optional-silence" not in given:
            lexicon = replace(lexicon, optional_silence=self.phones.symbol(phone))
        if "--silence-probability" not in given:
            lexicon = replace(lexicon, silence_probability=probability)
        return lexicon

    @cached_property
    def _silence(self) -> tuple[int, float]:
        from kaldipy.graph.recover_words import recover_silence

        model, scales = self.transitions, self.graph_options
        costs = model.scaled_costs(scales.transition_scale, scales.self_loop_scale)
        phone, probability = self._recover(
            "silence", scales, lambda graph: {"it": np.array(recover_silence(graph, model, costs))}
        )["it"].tolist()
        return int(phone), probability

    def _recovered_entries(self) -> Mapping[str, Array]:
        from kaldipy.graph.recover_words import recover_spellings

        roles = self.word_boundaries
        closing = [phone for phone in roles if roles[phone] in ("end", "singleton")]

        def recover(graph: Fst) -> Mapping[str, Array]:
            return self._pack(recover_spellings(graph, self.transitions, self._silence[0], closing))

        return self._recover("lexicon", closing, recover)

    def _pack(self, spellings: Spellings) -> Mapping[str, Array]:
        return pack_entries(spellings, files.read_graph_words(self.graph_folder()))

    @property
    def _unknown_word(self) -> str | None:
        if path := self._find("oov.txt"):
            return next((line.fields[0] for line in read_lines(path)), None)
        words: Mapping[str, int] = {}
        with suppress(KaldipyError):
            words = files.read_graph_words(self.graph_folder())
        return next((word for word in _UNKNOWN_WORDS if word in words), None)

    # Files

    def _find(self, name: str) -> Path | None:
        graph = [self._graph_folder, self._graph_folder / "phones"] if self._graph_folder else []
        paths = (folder / name for folder in (self.path, self.path / "am", *graph))
        return next(filter(Path.is_file, paths), None)

    @cached_property
    def _graph_folder(self) -> Path | None:
        """The folder of a graph that came with it, and not of one compiled from its lexicon."""
        if (self.path / "lexicon.txt").exists() and any(self.path.glob("lm.*")):
            return None
        with suppress(UsageError):
            return self.graph_folder()
        return None

    @property
    def _align_lexicon(self) -> Path | None:
        """Its word-ids are those from before any relabelling, which a look-ahead graph may lose."""
        folder = self._graph_folder
        usable = folder and not files.is_lookahead(folder)
        return self._find("align_lexicon.int") if usable else None

    @cached_property
    def _stamps(self) -> list[object]:
        names = files.HCLG, files.HCL, files.GRAMMAR, files.DISAMBIG, "words.txt"
        paths = [self.graph_folder() / name for name in names]
        return [file_stamp(path) for path in paths if path.is_file()]

    @cached_property
    def _graph(self) -> Fst:
        folder = self.graph_folder()
        _log.info("Reading the words and phones off the graph in %s, only this once.", folder)
        if files.is_lookahead(folder):
            return files.read_lexicon_graph(folder)
        return read_fst(folder / files.HCLG)

    def _recover(
        self, what: str, given: object, recover: Callable[[Fst], Mapping[str, Array]]
    ) -> Mapping[str, Array]:
        cure = f"put its {'tree' if what == 'tree' else 'lexicon.txt'} in {self.path}"
        if not self._graph_folder:
            raise UsageError(f"{self.path} has no graph to read its {what} from; {cure}")

        def make() -> Mapping[str, Array]:
            graph = self._graph
            try:
                return recover(graph)
            except GraphError as error:
                raise GraphError(f"{self._graph_folder}: {error}; {cure}") from None
            except MismatchError as error:
                raise MismatchError(f"{self._graph_folder}: {error}") from None

        model = self.transitions.tuples.tobytes(), self.transitions.log_probs.tobytes()
        return cached_arrays(what, (_LAYOUT, self._stamps, model, given), make)


def _without_silence(lexicon: Lexicon) -> Lexicon:
    return replace(lexicon, optional_silence=None)


def _read_listed(path: Path, names: Mapping[int, str]) -> Spellings:
    listed = read_align_lexicon(path)
    rows = [(word, phones) for word in listed for _, phones in listed[word] if word and phones]
    phones = [phone for _, spelling in rows for phone in spelling]
    if strange := set(phones) - set(names):
        raise MismatchError(f"{path} has phone {min(strange)}, which the model lacks; remove it")
    return Spellings(
        np.array([word for word, _ in rows], np.int32),
        np.cumsum([0, *(len(spelling) for _, spelling in rows)]),
        np.array(phones, np.int32),
    )
