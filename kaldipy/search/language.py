"""What may be said: an N-gram, or named grammars that can be switched on and off."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from kaldipy.lang.htk_dictionary import DictionaryEntry, read_dictionary
from kaldipy.lm.grammar.core import Grammar
from kaldipy.lm.reversal import NgramPair
from kaldipy.options import require
from kaldipy.search.two_pass import read_language
from kaldipy.search.two_pass_flags import TwoPassFlags
from kaldipy.twopass._words import join_categories
from kaldipy.twopass.user_lm import UserLm


@dataclass(frozen=True, eq=False, kw_only=True)
class Language:
    """A language model and its words. With nothing given, those of the model folder.

    It never changes: each method returns a new one, for `Engine.set_language`.

    Attributes:
        grammars: By name, in the place of an N-gram. With none active, its searches rest.
        inactive: The names of the grammars that are switched off.
        dictionary: The pronunciations; by default, the model folder's.
        added: Further pronunciations.
    """

    ngram: NgramPair | UserLm | None = None
    grammars: Mapping[str, Grammar] | None = None
    inactive: frozenset[str] = frozenset()
    dictionary: Sequence[DictionaryEntry] = ()
    added: Sequence[DictionaryEntry] = ()

    def __post_init__(self) -> None:
        require(self.ngram is None or self.grammars is None, "give an N-gram or grammars, not both")

    @classmethod
    def read(cls, flags: TwoPassFlags) -> Self:
        """Read the dictionary, N-grams, grammars and word list that the flags name."""
        words = (
            read_dictionary(flags.dictionary, encoding=flags.encoding) if flags.dictionary else ()
        )
        if not (flags.has_grammar or flags.lm or flags.backward_lm):
            return cls(dictionary=words)
        found = read_language(flags)
        if isinstance(found, NgramPair):
            return cls(ngram=found, dictionary=words)
        assert isinstance(found, list)
        grammars = {grammar.name: grammar for grammar in found}
        require(len(grammars) == len(found), "two of the grammars have one name; rename one")
        return cls(grammars=grammars, dictionary=words)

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
