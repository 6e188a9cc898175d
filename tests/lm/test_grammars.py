"""Grammars against brute force: every short sentence is put to an independent judge."""

import itertools
import math
import random
import re

import pytest

from kaldipy.errors import KaldipyError
from kaldipy.lm.grammar.acceptor import NO_LABEL, Acceptor, AcceptorArc
from kaldipy.lm.grammar.core import phrase_grammar, union
from kaldipy.lm.grammar.files import read_grammar
from kaldipy.lm.grammar.jsgf import parse_jsgf
from kaldipy.lm.grammar.julius import format_dfa, format_dict, parse_dfa, parse_rules
from kaldipy.lm.grammar.slf import parse_slf

LONGEST = 5
SENTENCES = ["".join(one) for n in range(LONGEST + 1) for one in itertools.product("abc", repeat=n)]
VOCA = "% a\na a\n% b\nb b\n% c\nc c\n"


def language(grammar):
    """Return {sentence: cost} for the short sentences of a grammar of one-letter words."""
    acceptor, found, paths = grammar.acceptor, {}, [("", 0, 0.0)]
    for text, state, cost in paths:
        if state in acceptor.final:
            assert text not in found, "the acceptor is not deterministic"
            found[text] = cost + acceptor.final[state]
        for arc in acceptor.arcs[state] if len(text) < LONGEST else ():
            word = grammar.categories[arc.label].words[0].text
            paths.append((text + word, arc.target, cost + arc.cost))
    return found


def random_expression(chance, depth):
    """Return the same language as JSGF and as a regular expression."""
    if depth == 0:
        return chance.choice([("a", "a"), ("b", "b"), ('"c"', "c"), ("<NULL>", "(?:)")])
    (first, one), (second, other) = (random_expression(chance, depth - 1) for _ in range(2))
    return chance.choice(
        [
            (f"{first} {second}", one + other),
            (f"{first} {{tag}} {second}", one + other),
            (f"({first} | {second})", f"(?:{one}|{other})"),
            (f"[{first}] {second}", f"(?:{one})?{other}"),
            (f"({first})*", f"(?:{one})*"),
            (f"({first})+ {second}", f"(?:{one})+{other}"),
        ]
    )


@pytest.mark.parametrize("seed", range(25))
def test_jsgf_allows_what_a_regular_expression_does(seed):
    text, pattern = random_expression(random.Random(seed), 3)
    grammar = parse_jsgf(f"public <top> = {text};")
    expected = {one for one in SENTENCES if re.fullmatch(pattern, one)}
    assert set(language(grammar)) == expected
    assert {one for one in SENTENCES[:40] if grammar.match([*one])} == expected & set(
        SENTENCES[:40]
    )
    for sentence in itertools.islice(grammar.generate(seed), 5):
        assert grammar.match([word.text for _, word in sentence])


def derived(rules):
    """Apply the rules until no new short sentence turns up."""
    known = {"a": {"a"}, "b": {"b"}, "c": {"c"}} | {head: set() for head, _ in rules}
    size = 0
    while size != (size := sum(map(len, known.values()))):
        for head, body in rules:
            texts = {""}
            for symbol in body:
                texts = {x + y for x in texts for y in known[symbol] if len(x + y) <= LONGEST}
            known[head] |= texts
    return known["S"]


@pytest.mark.parametrize("seed", range(30))
def test_recursive_rules_and_their_dfa_allow_what_they_derive(seed):
    chance = random.Random(seed)
    rules = []
    for group, below in (("XY", "abc"), ("ST", "abcXY")):
        direction = chance.choice([1, -1])
        for head in group:
            rules.append((head, chance.choices(below, k=chance.randint(1, 2))))
            rules.append((head, [chance.choice(below), chance.choice(group)][::direction]))
    grammar = parse_rules("".join(f"{head}: {' '.join(body)}\n" for head, body in rules), VOCA)
    assert set(language(grammar)) == derived(rules)
    assert language(parse_dfa(format_dfa(grammar), format_dict(grammar))) == language(grammar)


@pytest.mark.parametrize("seed", range(15))
def test_a_word_network_costs_what_its_best_path_does(seed):
    chance = random.Random(seed)
    words = ["!NULL", *chance.choices(["a", "b", "c", "!NULL"], k=5), "!NULL"]
    pairs = itertools.combinations(range(7), 2)
    links = [
        (i, j, chance.randint(0, 9) / 4) for i, j in pairs if j == i + 1 or chance.random() < 0.5
    ]
    lines = [f"N=7 L={len(links)}", *(f"I={node} W={word}" for node, word in enumerate(words))]
    lines += [f"J={n} S={i} E={j} l={-cost}" for n, (i, j, cost) in enumerate(links)]
    expected, paths = {}, [(0, "", 0.0)]
    for node, text, total in paths:
        if node == 6:
            expected[text] = min(total, expected.get(text, math.inf))
        paths += [(j, text + words[j].strip("!NUL"), total + w) for i, j, w in links if i == node]
    assert language(parse_slf("\n".join(lines))) == pytest.approx(expected)


def test_weights_and_tags():
    grammar = parse_jsgf("public <x> = /3/ a {one} | /1/ b {two} (/1/ c | /0/ a);")
    assert language(grammar) == pytest.approx({"a": -math.log(0.75), "bc": -math.log(0.25)})
    assert grammar.match(["B", "c"]).tags == ("two",)


def test_weights_that_cannot_be_determinized_are_dropped(monkeypatch, caplog):
    monkeypatch.setattr("kaldipy.lm.grammar.acceptor._MAX_STEPS", 1000)
    loops = [
        [AcceptorArc(0, 1, 1.0), AcceptorArc(1, 3)],
        [AcceptorArc(0, 2, 2.0), AcceptorArc(2, 3)],
    ]
    result = Acceptor(
        [[AcceptorArc(NO_LABEL, 1), AcceptorArc(NO_LABEL, 2)], *loops, []], {3: 0.0}
    ).optimized()
    assert result.num_states == 2 and "weights are ignored" in caplog.text


def test_a_union_tells_which_grammar_matched():
    both = union([phrase_grammar(["a b", "a"], "first"), phrase_grammar(["c", "a c"], "second")])
    assert set(language(both)) == {"ab", "a", "c", "ac"}
    assert [both.match([*one]).grammar for one in ("ab", "ac")] == ["first", "second"]


def test_imports_come_from_the_files_folder_only(tmp_path):
    (tmp_path / "parts.gram").write_text("grammar my.parts; public <x> = a <y>; <y> = b;")
    text = "grammar top; import <my.parts.*>; public <s> = <x> <y>; <y> = c;"
    (tmp_path / "top.gram").write_text(text)
    assert set(language(read_grammar(tmp_path / "top.gram"))) == {"abc"}
    with pytest.raises(KaldipyError, match="only a file can import"):
        parse_jsgf(text)
    with pytest.raises(KaldipyError, match=r"write <grammar\.rule>"):
        parse_jsgf("import <../parts.x>; public <s> = a;", folder=tmp_path)


DOUBLING = "".join(f"<r{n}> = <r{n + 1}> <r{n + 1}>;" for n in range(60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("public <s> = a\n<t> = b;", "g:2:5: .* lack its ';'"),
        ("public <s> = <t>;", "g:1:14: <t> is not defined"),
        ("public <s> = a <s> b | c;", "not finite-state"),
        ("public <s> = /1/ a | b;", "every alternative"),
        ("public <s> = <VOID>;", "no sentence"),
        ("<s> = a;", "no rule is public"),
        ('public <s> = "a;', "quotation is not closed"),
        pytest.param("public <s> = " + "(" * 5000, "nest more than", id="nesting"),
        pytest.param(f"public {DOUBLING} <r60> = a;", "more than 5,000 arcs", id="expansion"),
        pytest.param("public <s> = (a|b)* a" + " (a|b)" * 40 + ";", "too ambiguous", id="subsets"),
    ],
)
def test_errors_and_limits(monkeypatch, text, message):
    monkeypatch.setattr("kaldipy.lm.grammar.rules.MAX_ARCS", 5000)
    monkeypatch.setattr("kaldipy.lm.grammar.acceptor._MAX_STEPS", 5000)
    with pytest.raises(KaldipyError, match=message):
        parse_jsgf(text, "g")


def test_a_loop_of_tagged_words_takes_linear_work(monkeypatch):
    monkeypatch.setattr("kaldipy.lm.grammar.acceptor._MAX_STEPS", 300 * 50)
    choices = " | ".join(f"w{n} {{{n}}}" for n in range(300))
    assert parse_jsgf(f"public <s> = ({choices})+;").acceptor.num_states == 2


def test_case_and_the_form_of_accents_do_not_matter():
    grammar = phrase_grammar(["cafe\u0301"])
    assert grammar.match(["CAF\u00c9"])
    assert [word.text for word in grammar.respelled({"CAF\u00c9"}).words] == ["CAF\u00c9"]


def test_a_long_chain_of_rules_needs_no_recursion():
    text = "".join(f"<r{n}> = <r{n + 1}>;" for n in range(3000))
    assert set(language(parse_jsgf(f"public {text} <r3000> = a;"))) == {"a"}


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        (
            parse_jsgf,
            '#JSGF V1.0; grammar g; public <s> = (/2/ a | /1/ "b c"+) [<t>] {x}; <t> = a*;',
        ),
        (parse_slf, "N=3 L=2\nI=0 W=!NULL\nI=1 W=a\nI=2 W='b'\nJ=0 S=0 E=1 l=-1.5\nJ=1 S=1 E=2\n"),
        (lambda text: parse_rules(text, VOCA), "S : a T\nT : b T\nT : c # last\n"),
        (lambda text: parse_dfa(text, "0 [a] a\n1 [b] b\n"), "0 1 1 0 0\n1 0 2 0 0\n2 -1 -1 1 0\n"),
        (lambda text: parse_dfa("0 1 1 0 0\n1 -1 -1 1 0\n", text), "0 [a] a\n1 [b] b c\n"),
    ],
)
def test_damaged_text_is_refused_or_usable(parse, text):
    chance, outcomes = random.Random(0), set()
    for _ in range(200):
        at = chance.randrange(len(text))
        try:
            grammar = parse(text[:at] + chance.choice([*text, "", "9" * 12, "\\"]) + text[at + 1 :])
            outcomes.add(bool(grammar.match([word.text for _, word in next(grammar.generate(0))])))
        except KaldipyError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
