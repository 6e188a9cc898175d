"""Julius's recognition processes: each is an ``-SR`` section, run as searches of one engine."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

from kaldipy.errors import LimitError, UsageError
from kaldipy.julius import _grammars, _ngrams
from kaldipy.julius._acoustics import Acoustics
from kaldipy.julius._grammars import NumberedGrammar
from kaldipy.julius._search import search_flags, transparent_cost
from kaldipy.julius._settings import JuliusSettings, Section, parse_settings
from kaldipy.live.engine import Engine
from kaldipy.live.plugins import Plugins
from kaldipy.lm.grammar.core import Grammar
from kaldipy.model.htk.model import central_phone
from kaldipy.options import require
from kaldipy.search.language import Language
from kaldipy.twopass.results import GraphWord, Result, Sentence, SentenceWord

MAX_GRAMMARS, MAX_WORDS = 256, 200_000


class FinalSentence(NamedTuple):
    """A final sentence, and the result that can align it."""

    result: Result
    sentence: Sentence


@dataclass(frozen=True)
class ProcessResult:
    """What a process made of an utterance: hypotheses, or the `failure` that left none."""

    process: Process
    failure: str | None = None
    first_pass: Sentence | None = None
    hypotheses: list[FinalSentence] = field(default_factory=list)

    @cached_property
    def graph(self) -> list[GraphWord]:
        """The word graph, if it was asked for."""
        wanted = any(map(self.process.section.get, ("-lattice", "-confnet")))
        return self.hypotheses[0].result.graph_words() if wanted and self.hypotheses else []


class Process:
    """A search over an N-gram, grammars or word lists.

    Attributes:
        searches: the names of its searches in the engine. With ``-multigramout`` there is one for
            each active grammar, and with no active grammar there is none.
    """

    def __init__(
        self, owner: Processes, section: Section, lm: Section, acoustics: Acoustics
    ) -> None:
        self.section, self.acoustics = section, acoustics
        self.name, self.number = section.name, section.number
        self.active: bool = section.get("-active", True)
        self.kind = _kind(lm, acoustics)
        self.grammars: list[NumberedGrammar] = []
        self.searches: list[str] = []
        self._engine, self._lm, self._next_number = owner.engine, lm, 0
        self._flags = search_flags(section, lm, acoustics, self.kind)
        self._silences = lm.get("-wsil", ("silB", "silE") if acoustics.htk else ())[:2] or None
        if self.kind == "NGRAM":
            self._install({str(self.number): self._read_ngram(owner.encoding)})
        else:
            found = _grammars.read_grammars(lm, owner.encoding, self._silences)
            self.set_grammars([replace(one, number=n) for n, one in enumerate(found)])

    def owns(self, search: str | None) -> bool:
        """Whether a search is this process's, or was when its utterance began."""
        return (search or "").partition(".")[0] == str(self.number)

    def shown(self, sentence: Sentence) -> Sequence[SentenceWord]:
        """An isolated word is shown without the silences around it."""
        return [one for one in sentence.words if self.kind != "WORD" or one.category == "WORD"]

    def phones_of(self, word: SentenceWord) -> str:
        """An isolated word's phones include those silences."""
        head, tail = self._silences if self.kind == "WORD" and self._silences else ("", "")
        return " ".join([head, *word.entry.phones, tail]).strip()

    def class_of(self, word: SentenceWord) -> str:
        """What the language model calls a word."""
        return (word.category or "") if self.kind == "GRAMMAR" else word.entry.name

    def outcome(self, results: Sequence[Result]) -> ProcessResult:
        """Judge its searches' results as Julius would."""
        if not results:
            return ProcessResult(self, "search")
        first = max((result.first_pass for result in results), key=lambda one: one.score)
        if self.section.get("-1pass"):
            found = [FinalSentence(result, result.first_pass) for result in results]
        else:
            usable = (r for r in results if not r.fell_back or self.section.get("-fallback1pass"))
            found = [FinalSentence(result, one) for result in usable for one in result.sentences]
        found.sort(key=lambda one: -one.sentence.score)
        if found and self.section.get("-spsegment") and not found[0].sentence.text:
            return ProcessResult(self, "silence")
        return ProcessResult(self, None if found else "search", first, found)

    def set_active(self, active: bool) -> None:
        self.active = active
        for name in self.searches:
            (self._engine.activate if active else self._engine.deactivate)(name)

    def find_grammar(self, key: str) -> NumberedGrammar | None:
        """Look a grammar up by its number or its name."""
        by_key = {one.name: one for one in self.grammars}
        return (by_key | {str(one.number): one for one in self.grammars}).get(key)

    def parse_grammar(self, name: str, dfa: str, words: str) -> NumberedGrammar:
        """Compile what a client has sent. It is only text: no file is read."""
        if self.kind == "WORD":
            return _grammars.from_word_list(name, words, "the client's words", self._silences)
        return _grammars.from_dfa(name, dfa, words, "client")

    def add_grammar(self, grammar: NumberedGrammar, *, keep_others: bool) -> None:
        kept = self.grammars if keep_others else []
        self.set_grammars([*kept, replace(grammar, number=self._next_number)])

    def set_grammars(self, grammars: list[NumberedGrammar]) -> None:
        """Use these from the next utterance on. If one cannot be compiled, the old ones stay."""
        if len(grammars) > MAX_GRAMMARS or sum(one.num_words for one in grammars) > MAX_WORDS:
            raise LimitError(f"a search takes {MAX_GRAMMARS} grammars and {MAX_WORDS:,} words")
        active = {str(one.number): self._prepared(one) for one in grammars if one.active}
        groups = {str(self.number): active} if active else {}
        if self.section.get("-multigramout"):
            groups = {f"{self.number}.{key}": {key: one} for key, one in reversed(active.items())}
        self._install({name: Language(grammars=group) for name, group in groups.items()})
        self.grammars = grammars
        self._next_number = max([self._next_number, *(one.number + 1 for one in grammars)])

    def remove(self) -> None:
        self._install({})

    def _install(self, languages: dict[str, Language]) -> None:
        engine = self._engine
        for name, language in languages.items():
            engine.set_language(name, language)
            if name not in self.searches:
                model = self.acoustics.section.name
                engine.add_search(
                    name, model=model, language=name, decoder="two-pass", flags=self._flags
                )
                self.searches = [*self.searches, name]
        for name in set(self.searches) - languages.keys():
            engine.remove_search(name)
            engine.remove_language(name)
        self.searches = list(languages)
        self.set_active(self.active)

    def _prepared(self, one: NumberedGrammar) -> Grammar:
        """Mark the categories with the grammar's number, which results then carry."""
        grammar = one.grammar.with_optional_pauses(self.acoustics.section.get("-spmodel", "sp"))
        marked = (category._replace(grammar=str(one.number)) for category in grammar.categories)
        return replace(grammar, categories=tuple(marked))

    def _read_ngram(self, encoding: str | None) -> Language:
        lm, htk = self._lm, self.acoustics.htk
        entries = _ngrams.read_words(lm, encoding)
        require(bool(entries) or not htk, "an N-gram needs its dictionary; give -v")
        if htk and lm.get("-forcedict"):
            phones = set(map(central_phone, htk.hmm_list or htk.hmms.hmms))
            entries = _ngrams.pronounceable(entries, phones)
        if cost := transparent_cost(self.section, self._flags):
            entries = [e._replace(log_prob=e.log_prob + cost * e.transparent) for e in entries]
        ngram = _ngrams.read_ngram(lm, encoding) if _ngrams.has_ngram(lm) else None
        return Language(ngram=ngram, dictionary=tuple(entries))


class Processes:
    """The engine and all its processes. `encoding` is that of the files, if it was given."""

    def __init__(self, settings: JuliusSettings, plugins: Plugins, encoding: str | None) -> None:
        self.engine, self.encoding = Engine(plugins=plugins), encoding
        models: dict[Section, Acoustics] = {}
        for _, section, _ in settings.searches:
            if section not in models:
                models[section] = Acoustics(section, settings.common, plugins.gaussians)
                self.engine.add_model(section.name, models[section].model)
        self.all = [Process(self, search, lm, models[am]) for search, am, lm in settings.searches]
        self.acoustics = self.all[0].acoustics
        self._numbers = itertools.count(self.all[-1].number + 1)
        self._allowed = {
            str(spelling): allowed
            for path in settings.common.all("-allowprocess")
            for allowed in [parse_settings(["-C", str(path)]).searches[0]]
            for spelling in (path, path.absolute())
        }

    def add_allowed(self, name: str) -> Process:
        """Start a process of ``-allowprocess``. The name is only looked up, and never opened."""
        if name not in self._allowed:
            raise UsageError(f"{name[:80]!r} is not allowed; name it in -allowprocess")
        require(all(one.name != name for one in self.all), f"{name} is already running")
        search, _, lm = self._allowed[name]
        section = Section(name, next(self._numbers), search.given)
        self.all = [*self.all, Process(self, section, lm, self.acoustics)]
        return self.all[-1]

    def remove(self, process: Process) -> None:
        require(process in self.all and len(self.all) > 1, "the last process cannot be removed")
        self.all = [one for one in self.all if one is not process]
        process.remove()


def _kind(lm: Section, acoustics: Acoustics) -> Literal["NGRAM", "GRAMMAR", "WORD"]:
    grammars = any(name in lm for name in ("-gram", "-gramlist", "-dfa"))
    words, ngram = _grammars.is_word_list(lm), _ngrams.has_ngram(lm)
    require(
        grammars + words + ngram <= 1,
        "an N-gram, grammars and word lists cannot share a search; give each its own -LM and -SR",
    )
    if words:
        return "WORD"
    if grammars or ("-nogram" in lm and not ngram):
        return "GRAMMAR"
    require(ngram or not acoustics.htk, "there is no language model; give -d, -nlr, -gram or -w")
    return "NGRAM"
