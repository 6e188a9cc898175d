"""What may be said: an N-gram, an FST, or named grammars that can be switched on and off."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from kaldipy.fst.openfst import FstLike
from kaldipy.lang.htk_dictionary import DictionaryEntry, read_dictionary
from kaldipy.lm.files import read_ngram_pair
from kaldipy.lm.grammar.core import Grammar
from kaldipy.lm.grammar.files import read_grammar, read_phrases, read_word_list
from kaldipy.lm.ngram import NgramModel
from kaldipy.lm.reversal import NgramPair
from kaldipy.options import require
from kaldipy.search.two_pass_flags import TwoPassFlags
from kaldipy.twopass.user_lm import UserLm


@dataclass(frozen=True, eq=False, kw_only=True)
class Language:
    """A language model and its words. With nothing given, those of the model.

    It never changes: each method returns a new one. Give it to `build_search` or an `Engine`.

    Attributes:
        ngram: An N-gram, or for the two-pass search also a pair of them or a function.
        grammars: By name, in the place of an N-gram. With none active, its searches rest.
        inactive: The names of the grammars that are switched off.
        dictionary: The pronunciations; by default, the model's.
        added: Further pronunciations. For the graph decoder, one with no phones is guessed.
        fst: G, in the place of an N-gram: an acceptor of words, ours, pywrapfst's or pynini's.
        words: The word table of `fst`, unless one is attached to it.
    """

    ngram: NgramModel | NgramPair | UserLm | None = None
    grammars: Mapping[str, Grammar] | None = None
    inactive: frozenset[str] = frozenset()
    dictionary: Sequence[DictionaryEntry] = ()
    added: Sequence[DictionaryEntry] = ()
    fst: FstLike | None = None
    words: Mapping[str, int] | None = None

    def __post_init__(self) -> None:
        given = sum(each is not None for each in (self.ngram, self.grammars, self.fst))
        require(given <= 1, "give an N-gram or grammars or an FST, not both")
        require(
            self.words is None or self.fst is not None, "words is the table of an fst; give both"
        )
        require(
            isinstance(self.ngram, NgramModel | NgramPair | UserLm | None),
            f"this {type(self.ngram).__name__} is no N-gram; use read_lm, or give an FST as fst=",
        )

    @classmethod
    def read(cls, flags: TwoPassFlags) -> Self:
        """Read the dictionary, N-grams, grammars, phrases and word list that the flags name."""
        encoding = flags.encoding
        words = read_dictionary(flags.dictionary, encoding=encoding) if flags.dictionary else ()
        if flags.lm or flags.backward_lm:
            pair = read_ngram_pair(flags.lm or None, flags.backward_lm or None, encoding=encoding)
            return cls(ngram=pair, dictionary=words)
        found = [read_grammar(name, encoding=encoding) for name in flags.grammar.split(",") if name]
        if flags.words:
            found.append(read_phrases(flags.words, encoding=encoding))
        if flags.word_list:
            found.append(read_word_list(flags.word_list, silences=None, encoding=encoding))
        grammars: dict[str, Grammar] = {}
        for number, grammar in enumerate(found, 1):
            grammars[f"{grammar.name}.{number}" if grammar.name in grammars else grammar.name] = (
                grammar
            )
        return cls(grammars=grammars if flags.has_grammar else None, dictionary=words)

    @property
    def is_models_own(self) -> bool:
        """Whether nothing is given."""
        given = self.ngram, self.grammars, self.fst
        return all(each is None for each in given) and not (self.dictionary or self.added)

    @property
    def active_grammars(self) -> list[Grammar]:
        return [each for name, each in (self.grammars or {}).items() if name not in self.inactive]

    def with_grammar(self, grammar: Grammar, name: str | None = None) -> Self:
        """Add a grammar, or replace the one of that name, and switch it on."""
        if name is not None and name != grammar.name:
            categories = tuple(each._replace(grammar=name) for each in grammar.categories)
            grammar = replace(grammar, name=name, categories=categories)
        grammars = {**(self.grammars or {}), grammar.name: grammar}
        return replace(self, grammars=grammars, inactive=self.inactive - {grammar.name})

    def without_grammar(self, name: str) -> Self:
        """Remove a grammar."""
        grammars = self._grammars_with(name)
        del grammars[name]
        return replace(self, grammars=grammars, inactive=self.inactive - {name})

    def with_active(self, name: str, active: bool = True) -> Self:
        """Switch a grammar on or off."""
        self._grammars_with(name)
        return replace(self, inactive=self.inactive - {name} if active else self.inactive | {name})

    def with_words(self, entries: Iterable[DictionaryEntry], grammar: str | None = None) -> Self:
        """Add pronunciations. In a `grammar`, each entry's name is the category that it joins."""
        if grammar is None:
            return replace(self, added=(*self.added, *entries))
        from kaldipy.twopass._words import join_categories

        grammars = self._grammars_with(grammar)
        grammars[grammar] = join_categories(grammars[grammar], list(entries))
        return replace(self, grammars=grammars)

    def without_words(self, texts: Iterable[str]) -> Self:
        """Remove the entries of `dictionary` and `added` that print as one of `texts`."""
        unwanted = set(texts)
        strange = unwanted - {entry.text for entry in (*self.dictionary, *self.added)}
        require(not strange, f"no dictionary or added word is {', '.join(sorted(strange))}")
        dictionary = [entry for entry in self.dictionary if entry.text not in unwanted]
        require(bool(dictionary) or not self.dictionary, "that would leave the dictionary empty")
        added = [entry for entry in self.added if entry.text not in unwanted]
        return replace(self, dictionary=dictionary, added=added)

    def _grammars_with(self, name: str) -> dict[str, Grammar]:
        grammars = dict(self.grammars or {})
        require(name in grammars, f"there is no grammar {name!r}, only {list(grammars)}")
        return grammars
