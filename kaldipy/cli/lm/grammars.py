"""Compile grammars for either decoder, and try them out."""

import logging
import sys
from argparse import Namespace
from dataclasses import replace
from itertools import islice
from pathlib import Path

from kaldipy.cli._framework import command
from kaldipy.cli._single_dash import SingleDashParser, count
from kaldipy.fst.files import write_fst
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.text import JAPANESE, read_lines
from kaldipy.lm.grammar import to_fst
from kaldipy.lm.grammar.core import Grammar, union
from kaldipy.lm.grammar.files import (
    detect_encoding,
    read_grammar,
    read_pronunciations,
    read_word_list,
    write_julius_grammar,
)
from kaldipy.options import option, require

_log = logging.getLogger(__name__)


@command
def grammar_to_fst(
    grammar: str,
    words: str,
    fst: str = "-",
    *,
    also: str = option("", "More grammars whose sentences are allowed, with commas between."),
    rule: str | None = option(None, "The JSGF rule that sentences follow; else any public one."),
    word_list: bool = option(
        False, "Read lists as Julius's -w does: a word and its phones a line."
    ),
    encoding: str | None = option(None, "Of the grammar, if not UTF-8, EUC-JP or Shift-JIS."),
) -> None:
    """Turn a grammar into G.fst: JSGF, Julius's, an HTK word network, or a list of phrases.

    grammar-to-fst lights.jsgf lang/words.txt lang/G.fst
    """
    require(not (word_list and rule), "--rule is for JSGF, not for --word-list")
    parts = [
        read_word_list(name, silences=None, encoding=encoding)
        if word_list
        else read_grammar(name, rule=rule, encoding=encoding)
        for name in [grammar, *filter(None, also.split(","))]
    ]
    graph = to_fst.grammar_to_fst(union(parts), SymbolTable.read(words))
    write_fst(graph, fst)
    _log.info("wrote %d states and %d arcs", graph.num_states, graph.num_arcs)


@command
def mkdfa(argv: list[str]) -> None:
    """Compile Julius's PREFIX.grammar and PREFIX.voca to .dfa, .dfa.forward, .dict and .term."""
    parser = SingleDashParser(mkdfa)
    parser.add_argument("-n", action="store_true", help="Keep the .dict that is there.")
    parser.add_argument("-r", action="store_true", help="Write no .dfa.forward.")
    parser.add_argument("-t", action="store_true", help="Write the .term, as is always done.")
    parser.add_argument("prefix")
    if (args := parser.parse(argv)) is None:
        return
    prefix = args.prefix.removesuffix(".grammar").removesuffix(".voca")
    grammar = read_grammar(f"{prefix}.voca")
    encoding = detect_encoding(f"{prefix}.voca")
    write_julius_grammar(
        grammar, prefix, encoding=encoding, dictionary=not args.n, forward=not args.r
    )
    _report(grammar, prefix)


@command
def slf2dfa(network: str, dictionary: str = "", prefix: str = "") -> None:
    """Convert an HTK word network and its dictionary to Julius's .dfa, .dict and .term.

    JSGF or a list of phrases may stand in for the network. The second example reads digits.slf
    and digits.htkdic.

        slf2dfa wdnet dict digits
        slf2dfa digits
    """
    if not dictionary:
        prefix = network.removesuffix(".slf")
        network, dictionary = f"{prefix}.slf", f"{prefix}.htkdic"
    require(bool(prefix), "give a prefix alone, or a network, a dictionary and a prefix")
    require(
        Path(dictionary).resolve() != Path(f"{prefix}.dict").resolve(),
        f"{dictionary} would be overwritten; choose another prefix",
    )
    grammar = read_grammar(network).pronounced(read_pronunciations(dictionary), dictionary)
    if grammar.acceptor.has_costs:
        _log.warning("the probabilities of %s are left out: a .dfa has none", network)
    write_julius_grammar(grammar, prefix, encoding=detect_encoding(dictionary))
    _report(grammar, prefix)


@command
def generate(argv: list[str]) -> None:
    """Print random sentences of a grammar of any kind."""
    parser = _grammar_parser(SingleDashParser(generate))
    parser.add_argument("-n", type=count, default=10, help="How many sentences. [default: 10]")
    parser.add_argument("-seed", type=count, help="Make the output repeatable.")
    if (args := parser.parse(argv)) is None:
        return
    for sentence in islice(_chosen_grammar(args).generate(args.seed), args.n):
        print(*(word.text for _, word in sentence))


@command
def accept_check(argv: list[str]) -> None:
    """Say for each line of standard input whether a grammar of any kind allows it.

    An accepted sentence is followed by its JSGF tags. Letter case and silences do not matter.
    """
    if (args := _grammar_parser(SingleDashParser(accept_check)).parse(argv)) is None:
        return
    grammar = _chosen_grammar(args)
    # Telling the encoding takes the whole input, for which a person typing should not wait.
    for line in read_lines("-", encoding=None if sys.stdin.isatty() else JAPANESE):
        match = grammar.match(line.fields)
        tags = [f"{{{tag}}}" for tag in match.tags] if match else []
        print("accepted:" if match else "REJECTED:", *line.fields, *tags, flush=True)


def _grammar_parser(parser: SingleDashParser) -> SingleDashParser:
    parser.add_argument("-t", action="store_true", help="Use the names of categories, not words.")
    parser.add_argument("-s", metavar="PHONE", default="sp", help="Short pause. [default: sp]")
    parser.add_argument("-v", action="store_true", help="Log the grammar's size.")
    parser.add_argument("-rule", help="The JSGF rule that sentences follow; else any public one.")
    parser.add_argument("grammar", help="A file, or the prefix of Julius's files.")
    return parser


def _chosen_grammar(args: Namespace) -> Grammar:
    grammar = read_grammar(args.grammar, rule=args.rule).with_optional_pauses(args.s)
    if args.v:
        _report(grammar, args.grammar)
    if not args.t:
        return grammar
    categories = (
        one._replace(words=tuple(word._replace(text=one.name) for word in one.words[:1]))
        for one in grammar.categories
    )
    return replace(grammar, categories=tuple(categories))


def _report(grammar: Grammar, name: str) -> None:
    acceptor = grammar.acceptor
    sizes = len(grammar.categories), len(grammar.words), acceptor.num_states
    arcs = sum(map(len, acceptor.arcs))
    _log.info("%s has %d categories, %d words, %d states and %d arcs", name, *sizes, arcs)
