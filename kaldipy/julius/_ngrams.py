"""The N-gram and the dictionary of an ``-LM`` section."""

import logging
from collections.abc import Collection
from dataclasses import replace

from kaldipy.julius._settings import Section
from kaldipy.lang.htk_dictionary import DictionaryEntry, parse_dictionary, read_dictionary
from kaldipy.lm.files import read_ngram_pair
from kaldipy.lm.reversal import NgramPair
from kaldipy.options import require

_log = logging.getLogger(__name__)


def has_ngram(section: Section) -> bool:
    return any(name in section for name in ("-d", "-nlr", "-nrl"))


def read_ngram(section: Section, encoding: str | None) -> NgramPair:
    """Read ``-d``, or ``-nlr`` and ``-nrl``."""
    binary, forward, backward = (section.get(name) for name in ("-d", "-nlr", "-nrl"))
    require(not (binary and (forward or backward)), "give -d, or -nlr and -nrl, but not both")
    pair = read_ngram_pair(binary or forward, backward, encoding=encoding)
    if (word := section.get("-mapunk")) is None:
        return pair
    if word not in pair.main.word_ids:
        _log.warning("-mapunk has no effect: the N-gram lacks %s", word)
        return pair
    return replace(pair, main=replace(pair.main, unk=pair.main.word_ids[word]))


def read_words(section: Section, encoding: str | None) -> list[DictionaryEntry]:
    """Read ``-v``, and all that other options add to it."""
    files = section.all("-v")[-1:] + section.all("-adddict")
    entries = [entry for path in files for entry in read_dictionary(path, encoding=encoding)]
    lines = section.all("-addentry")
    if section.get("-iwspword"):
        lines.append(section.get("-iwspentry", "<UNK> [sp] sp sp"))
    require(bool(files) or not lines, "-addentry and -iwspword add to a dictionary; give -v")
    return entries + [entry for line in lines for entry in parse_dictionary(line, "-addentry")]


def pronounceable(entries: list[DictionaryEntry], phones: Collection[str]) -> list[DictionaryEntry]:
    """Leave out the words that need a phone which the model lacks, and say so."""
    known = set(phones)
    if dropped := [entry.name for entry in entries if not known.issuperset(entry.phones)]:
        _log.warning("-forcedict: %d words, such as %s, are left out", len(dropped), dropped[0])
    return [entry for entry in entries if known.issuperset(entry.phones)]
