"""Julius's grammar files: ``.grammar`` and ``.voca``, and what they compile to.

A ``.dfa`` reads a sentence's categories from its end, as Julius's second pass does. The
``.dict`` lists each category's words, and the optional ``.term`` its name.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path

from kaldipy.io.text import Line, split_lines
from kaldipy.lang.htk_dictionary import parse_dictionary
from kaldipy.lm.grammar.acceptor import Acceptor, AcceptorArc, GrammarError
from kaldipy.lm.grammar.core import Category, Grammar, GrammarWord
from kaldipy.lm.grammar.rules import Production, expand
from kaldipy.lm.ngram import BOS, EOS

_log = logging.getLogger(__name__)

_ENTRY = re.compile(r"(\S+)\s+(?:\[(.*?)\](?:\s+|$)|\{(.*?)\}(?:\s+|$))?(.*)")


def parse_rules(grammar: str, voca: str, prefix: str = "grammar") -> Grammar:
    """Compile the text of ``prefix.grammar`` and ``prefix.voca``. Sentences follow rule ``S``."""
    name = Path(prefix).name
    categories = _read_voca(_uncommented(voca, f"{prefix}.voca"), name)
    labels = {category.name: label for label, category in enumerate(categories)}
    parsed = [_split_rule(line) for line in _uncommented(grammar, f"{prefix}.grammar")]
    rules: dict[str, list[Production]] = {head: [] for _, head, _ in parsed}
    for line, head, body in parsed:
        if head in labels:
            raise line.error(f"{head} is both a rule and a category; rename one")
        for symbol in body:
            if symbol not in rules and not (symbol in labels and categories[labels[symbol]].words):
                raise line.error(f"{symbol} is no rule, and has no words in {prefix}.voca")
        rules[head].append(Production(tuple(labels.get(one, one) for one in body), line.place))
    if "S" not in rules:
        raise GrammarError(f"{prefix}.grammar: there is no rule S, which sentences start from")
    return Grammar.compile(name, categories, expand(rules, ["S"]))


def _uncommented(text: str, source: str) -> Iterator[Line]:
    return split_lines(re.sub(r"#[^\r\n]*", "", text), source)


def _split_rule(line: Line) -> tuple[Line, str, list[str]]:
    head, _, body = line.text.partition(":")
    if len(head.split()) != 1 or not body.split():
        raise line.error("expected a rule such as 'S : NS_B COMMAND NS_E'")
    return line, head.strip(), body.split()


def _read_voca(lines: Iterable[Line], grammar: str) -> list[Category]:
    words: dict[str, list[GrammarWord]] = {}
    current = None
    for line in lines:
        if line.text.startswith("%"):
            current = words.setdefault(line.text[1:].strip(), [])
        elif current is None:
            raise line.error("expected a category such as '% FRUIT' before the first word")
        elif len(line.fields) == 1:
            raise line.error(f"{line.text} has no phones")
        else:
            current.append(GrammarWord(line.fields[0], tuple(line.fields[1:]), line.fields[0]))
    return [Category(name, tuple(members), grammar) for name, members in words.items()]


def parse_dfa(dfa: str, dictionary: str, prefix: str = "grammar", *, term: str = "") -> Grammar:
    """Compile the text of ``prefix.dfa``, ``prefix.dict`` and perhaps ``prefix.term``."""
    name = Path(prefix).name
    words = defaultdict(list)
    for line, category, output, phones in _entries(dictionary, f"{prefix}.dict"):
        words[line.integer(category)].append(
            GrammarWord(output or _unprinted(phones), phones, output)
        )
    names = {
        line.integer(line.fields[0]): line.fields[-1]
        for line in split_lines(term, f"{prefix}.term")
    }
    labels = {number: label for label, number in enumerate(sorted(words))}
    categories = [Category(names.get(one, str(one)), tuple(words[one]), name) for one in labels]
    backward = _read_automaton(_until("DFAEND", dfa, f"{prefix}.dfa"), labels)
    return Grammar.compile(name, categories, backward.reversed())


def _unprinted(phones: tuple[str, ...]) -> str:
    """Make up a spelling for a word that prints nothing: a ``.dict`` has no other."""
    return f"<{'_'.join(phones)}>"


def _until(end: str, text: str, source: str) -> Iterator[Line]:
    return takewhile(lambda line: line.text != end, split_lines(text, source))


def _entries(text: str, source: str) -> Iterator[tuple[Line, str, str, tuple[str, ...]]]:
    """Yield each line of ``name [output] phones`` with those three parts."""
    for line in _until("DICEND", text, source):
        found = _ENTRY.fullmatch(line.text)
        if found is None or not found[4]:
            raise line.error("expected a name, an optional [output] and at least one phone")
        if found[4].startswith(("@", ":")):
            raise line.error("a grammar's words take no probabilities; remove this one")
        output = next(part for part in found.group(2, 3, 1) if part is not None)
        yield line, found[1], output, tuple(found[4].split())


def _read_automaton(lines: Iterable[Line], labels: dict[int, int]) -> Acceptor:
    automaton, wordless = Acceptor(), set()
    states: dict[int, int] = defaultdict(automaton.add_state, {0: 0})
    for line in lines:
        if len(line.fields) < 4 or not re.fullmatch(r"[0-9a-fA-F]{1,8}", line.fields[3]):
            raise line.error("expected a state, a category, a next state and a status")
        state, category, target = map(line.integer, line.fields[:3])
        if int(line.fields[3], 16) & 1:
            automaton.final[states[state]] = 0.0
        if category in labels and target >= 0:
            automaton.arcs[states[state]].append(AcceptorArc(labels[category], states[target]))
        elif category >= 0:
            wordless.add(category)
    if wordless:
        _log.warning("the dictionary has no word in categories %s", sorted(wordless)[:10])
    return automaton


def parse_pronunciations(text: str, source: str) -> list[GrammarWord]:
    """Parse an HTK dictionary, without its probabilities."""
    return [
        GrammarWord(entry.name, entry.phones, entry.text)
        for entry in parse_dictionary(text, source)
    ]


def parse_word_list(
    text: str, source: str = "words", *, silences: tuple[str, str] | None = ("silB", "silE")
) -> Grammar:
    """Compile a list for isolated-word recognition: lines of ``name [output] phones``.

    `silences` are the phones before and after the word, as in Julius's ``-wsil``.
    """
    name = Path(source).stem
    words = tuple(parse_pronunciations(text, source))
    if not words:
        raise GrammarError(f"{source}: the list has no words")
    categories = [Category("WORD", words, name)]
    if silences:
        head, tail = (
            Category(marker, (GrammarWord(marker, (phone,), ""),), name)
            for marker, phone in zip((BOS, EOS), silences)
        )
        categories = [head, *categories, tail]
    chain = [[AcceptorArc(state, state + 1)] for state in range(len(categories))]
    return Grammar.compile(name, categories, Acceptor([*chain, []], {len(chain): 0.0}))


def format_dfa(grammar: Grammar, *, forward: bool = False) -> str:
    """Return the text of a ``.dfa``, or of a ``.dfa.forward``. Neither holds costs."""
    plain = grammar.acceptor.without_costs()
    automaton = (plain if forward else plain.reversed()).optimized()
    rows, final = automaton.arcs, set(automaton.final)
    again = 0
    if any(arc.target == 0 for _, arc in automaton.all_arcs()):
        # Julius drops an arc of category 0 into state 0, so loops return to a copy of the start.
        again, rows = len(rows), [*rows, rows[0]]
        final |= {again} if 0 in final else set()
    lines = []
    for state, arcs in enumerate(rows):
        lines += [f"{state} {arc.label} {arc.target or again} 0 0\n" for arc in arcs]
        lines += [f"{state} -1 -1 1 0\n"] * (state in final)
    return "".join(lines)


def format_dict(grammar: Grammar) -> str:
    """Return the text of a ``.dict``. Every word needs its phones."""
    return "".join(
        f"{label}\t[{word.output}]\t{' '.join(word.phones)}\n"
        for label, category in enumerate(grammar.categories)
        for word in category.words
    )


def format_term(grammar: Grammar) -> str:
    """Return the text of a ``.term``."""
    return "".join(f"{label}\t{one.name}\n" for label, one in enumerate(grammar.categories))
