"""Train, prune, measure and convert n-gram language models."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import count as counter
from itertools import islice
from typing import Literal

from kaldipy.cli._framework import command
from kaldipy.cli._single_dash import SingleDashParser, count
from kaldipy.errors import FormatError
from kaldipy.fst.binary import HeaderSymbols
from kaldipy.fst.files import write_fst
from kaldipy.io.streams import describe
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.text import read_lines
from kaldipy.lm import kneser_ney
from kaldipy.lm.arpa import read_arpa, write_arpa
from kaldipy.lm.bingram import write_bingram
from kaldipy.lm.build import is_word_number
from kaldipy.lm.carpa import write_carpa
from kaldipy.lm.files import read_lm, read_ngram_pair
from kaldipy.lm.mapped import write_mapped
from kaldipy.lm.ngram import BOS, EOS, LN10, NgramModel
from kaldipy.lm.pruning import PruneOptions, prune
from kaldipy.lm.reversal import truncate
from kaldipy.lm.sentences import measure_perplexity, sample_sentences
from kaldipy.lm.to_fst import lm_to_fst
from kaldipy.options import option, require

_log = logging.getLogger(__name__)

_MAX_WARNINGS = option(30, "Show at most this many warnings about the model; -1 shows all.")
_SKIP_IDS = option(False, "Skip each line's first field, as in a data folder's text file.")
_WORDS = option("", "The words.txt that a G.carpa's numbers refer to.")


@command
def train_lm(
    text: str,
    arpa: str,
    *,
    options: kneser_ney.TrainLmOptions,
    vocab: str = option("", "Take only the first field of this file's lines as words: a lexicon."),
    skip_ids: bool = _SKIP_IDS,
    backward: bool = option(False, "Read each sentence from its end, for Julius's -nrl."),
) -> None:
    """Train a modified Kneser-Ney language model on text with one sentence a line.

    train-lm --order=3 --max-vocab=20000 --max-ngrams=250000 text.txt.xz lm.arpa.gz
    """
    vocabulary = [line.fields[0] for line in read_lines(vocab)] if vocab else None
    sentences = (words[::-1] if backward else words for words in _sentences(text, skip_ids))
    _write(kneser_ney.train_lm(sentences, options, vocabulary=vocabulary), arpa)


@command
def prune_lm(lm: str, arpa: str, *, options: PruneOptions) -> None:
    """Shrink a language model by dropping the n-grams that matter least."""
    require(options.is_wanted, "give --prune-threshold, --max-ngrams or both")
    _write(prune(read_lm(lm), options), arpa)


@command
def lm_perplexity(
    lm: str, text: str = "-", *, skip_ids: bool = _SKIP_IDS, words: str = _WORDS
) -> None:
    """Print a language model's perplexity on text with one sentence a line."""
    model = read_lm(lm, symbols=SymbolTable.read(words) if words else None)
    result = measure_perplexity(model, _sentences(text, skip_ids))
    print(f"{result.sentences} sentences, {result.words} words, {result.unknown} unknown")
    print(f"log10 probability of known words: {result.known_log_prob / LN10:.2f}")
    print(f"perplexity of known words: {result.without_unknown:.2f}")
    if model.unk >= 0:
        print(
            f"perplexity with unknown words as {model.words[model.unk]}: {result.with_unknown:.2f}"
        )


@command
def copy_lm(
    source: str,
    target: str,
    *,
    format: Literal["mapped", "arpa", "carpa"] | None = option(
        None, "By default arpa for *.arpa, *.arpa.gz and -, carpa for *.carpa, and else mapped."
    ),
    words: str = _WORDS,
    encoding: str | None = option(None, "Of the source's words, if not UTF-8 or Japanese."),
) -> None:
    """Convert a language model to ARPA, Kaldi's G.carpa or the mapped form that opens at once.

    copy-lm lm.arpa.gz lm.bin
    copy-lm --words=lang/words.txt lm.arpa.gz lang/G.carpa
    """
    symbols = SymbolTable.read(words) if words else None
    model = read_lm(source, symbols=symbols, encoding=encoding)
    if format == "arpa" or (
        not format and (target == "-" or target.endswith((".arpa", ".arpa.gz")))
    ):
        write_arpa(model, target)
    elif format == "carpa" or (not format and target.endswith(".carpa")):
        require(bool(words) or model.numbered, "G.carpa numbers its words: give --words=words.txt")
        write_carpa(model, model.labels(symbols or SymbolTable()), target)
    else:
        write_mapped(model, target)


@command
def arpa2fst(
    arpa: str,
    fst: str = "-",
    *,
    bos_symbol: str = option(BOS, "The word that opens a sentence."),
    eos_symbol: str = option(EOS, "The word that closes a sentence."),
    disambig_symbol: str = option("", "Label back-off arcs with this (#0), and drop the markers."),
    read_symbol_table: str = option("", "Use these word ids; n-grams of other words are left out."),
    write_symbol_table: str = option("", "Write the word ids here."),
    keep_symbols: bool = option(False, "Store the word ids in the FST; implied with no table."),
    ilabel_sort: bool = option(True, "Sort arcs by input label, as composition needs."),
    max_arpa_warnings: int = _MAX_WARNINGS,
) -> None:
    """Turn an n-gram language model into G.fst.

    arpa2fst --disambig-symbol=#0 --read-symbol-table=lang/words.txt lm.arpa.gz lang/G.fst
    """
    _limit_warnings(max_arpa_warnings)
    given = SymbolTable.read(read_symbol_table) if read_symbol_table else None
    model = read_lm(arpa, symbols=given)
    bos = model.bos if bos_symbol == BOS else _id_of(model, bos_symbol, "--bos-symbol")
    eos = model.eos if eos_symbol == EOS else _id_of(model, eos_symbol, "--eos-symbol")
    require(given is not None or not model.numbered, f"{arpa} needs --read-symbol-table")
    symbols = given or SymbolTable(filter(None, ["<eps>", disambig_symbol]))
    markers = (model.words[word] for word in (bos, eos) if word >= 0)
    for word in (*markers, *(() if given else model.words)):
        symbols.add(word)
    graph = lm_to_fst(
        replace(model, bos=bos, eos=eos),
        symbols,
        disambig_symbol=disambig_symbol or None,
        ilabel_sort=ilabel_sort,
    )
    if write_symbol_table:
        symbols.write(write_symbol_table)
    table = None
    if keep_symbols or not (read_symbol_table or write_symbol_table):
        table = HeaderSymbols("words", {label: word for word, label in symbols.items()})
    write_fst(graph, fst, symbols=table)
    _log.info("wrote %d states and %d arcs", graph.num_states, graph.num_arcs)


@command
def arpa_to_const_arpa(
    arpa: str,
    carpa: str,
    *,
    bos_symbol: int = option(-1, "The number of <s>. Required."),
    eos_symbol: int = option(-1, "The number of </s>. Required."),
    unk_symbol: int = option(-1, "The number of the unknown word; -1 if there is none."),
    max_arpa_warnings: int = _MAX_WARNINGS,
) -> None:
    """Write Kaldi's G.carpa from an ARPA file whose words are the numbers of words.txt.

    For an ARPA file with spelled words, use copy-lm --words.
    """
    require(min(bos_symbol, eos_symbol) > 0, "give --bos-symbol and --eos-symbol")
    _limit_warnings(max_arpa_warnings)
    model = read_arpa(arpa)
    for word in model.words:
        if not is_word_number(word):
            raise FormatError(f"{describe(arpa)}: {word} is not a number; use copy-lm --words")
    if unk_symbol >= 0 and str(unk_symbol) not in model.word_ids:
        _log.warning("the model has no word %d, so unknown words will be impossible", unk_symbol)
    model = replace(
        model,
        bos=_id_of(model, str(bos_symbol), "--bos-symbol"),
        eos=_id_of(model, str(eos_symbol), "--eos-symbol"),
        unk=model.word_ids.get(str(unk_symbol), -1),
        numbered=True,
    )
    write_carpa(model, model.labels(SymbolTable()), carpa)


@command
def mkbingram(argv: list[str]) -> None:
    """Write Julius's binary N-gram from a forward ARPA model, a backward one or both."""
    parser = SingleDashParser(mkbingram)
    parser.add_argument("-nlr", metavar="FILE", help="Forward model; with -nrl, its bigrams.")
    parser.add_argument("-nrl", metavar="FILE", help="Backward model.")
    parser.add_argument("-d", metavar="FILE", help="An older binary N-gram to convert instead.")
    parser.add_argument("-c", nargs=2, metavar=("FROM", "TO"), help="Change the words' encoding.")
    parser.add_argument("-swap", action="store_true", help="Trade <s> and </s> in -nrl's model.")
    parser.add_argument("output")
    if (args := parser.parse(argv)) is None:
        return
    require(not (args.d and (args.nlr or args.nrl)), "give either -d, or -nlr and -nrl")
    require(args.nrl or not args.swap, "-swap applies only to the model of -nrl")
    source, target = args.c or ("latin-1", "latin-1")  # which passes any bytes through
    pair = read_ngram_pair(args.d or args.nlr, args.nrl, encoding=source, swap=args.swap)
    write_bingram(pair, args.output, encoding=target)


@command
def generate_ngram(argv: list[str]) -> None:
    """Print random sentences from an n-gram language model."""
    parser = SingleDashParser(generate_ngram)
    parser.add_argument("-n", type=count, default=10, help="How many sentences. [default: 10]")
    parser.add_argument("-N", type=count, default=0, help="Use n-grams up to this order only.")
    parser.add_argument("-bos", metavar="WORD", help="The word that opens a sentence.")
    parser.add_argument("-eos", metavar="WORD", help="The word that closes a sentence.")
    parser.add_argument("-ignore", metavar="WORD", help="Never say this. [default: <unk>]")
    parser.add_argument("-seed", type=count, help="Make the output repeatable.")
    parser.add_argument("lm")
    if (args := parser.parse(argv)) is None:
        return
    pair = read_ngram_pair(args.lm)
    require(
        pair.main.order >= args.N, f"-N is {args.N}, but the model's order is {pair.main.order}"
    )
    model = truncate(pair.main, args.N or pair.main.order)
    step = -1 if pair.is_backward else 1
    opening, closing = (args.bos, args.eos)[::step]
    model = replace(
        model,
        bos=_id_of(model, opening, "-bos or -eos") if opening else model.bos,
        eos=_id_of(model, closing, "-bos or -eos") if closing else model.eos,
    )
    ignored = _id_of(model, args.ignore, "-ignore") if args.ignore else model.unk
    for words in islice(sample_sentences(model, seed=args.seed, ignore=[ignored]), args.n):
        print(*[model.words[model.bos], *words, model.words[model.eos]][::step])


def _sentences(text: str, skip_ids: bool) -> Iterator[list[str]]:
    return (line.fields[skip_ids:] for line in read_lines(text))


def _write(model: NgramModel, arpa: str) -> None:
    write_arpa(model, arpa)
    _log.info("wrote %s", ", ".join(f"{size} {n}-grams" for n, size in enumerate(model.counts, 1)))


def _id_of(model: NgramModel, word: str, flag: str) -> int:
    require(word in model.word_ids, f"{flag} is {word}, which the language model does not have")
    return model.word_ids[word]


def _limit_warnings(limit: int) -> None:
    """Filter the running command's log handler, which ends with the command."""
    shown = counter()
    for handler in logging.getLogger("kaldipy").handlers if limit >= 0 else ():
        handler.addFilter(lambda record: record.levelno != logging.WARNING or next(shown) < limit)
