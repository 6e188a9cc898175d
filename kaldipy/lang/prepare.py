"""Make a lang folder from a dictionary, with everything numbered as Kaldi numbers it."""

import dataclasses
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from kaldipy.errors import MismatchError, UsageError
from kaldipy.fst.files import write_fst
from kaldipy.hmm.topology import Topology
from kaldipy.io.serial import write_object
from kaldipy.io.streams import Name, atomic_folder, write_text
from kaldipy.io.symbols import SymbolTable
from kaldipy.lang.dictionary import Dictionary
from kaldipy.lang.folder import Lang
from kaldipy.lang.phones import POSITIONS, real_phones, word_boundaries
from kaldipy.lang.topologies import default_topology, read_topology_template
from kaldipy.lang.transducer import BACKOFF, NumberedLexicon, number_lexicon
from kaldipy.options import option, require

_log = logging.getLogger(__name__)

_Groups = list[list[str]]


@dataclass(frozen=True)
class LangOptions:
    """How phones, silence and HMMs are laid out."""

    position_dependent_phones: bool = option(
        True, "Tell apart a phone's positions in the word; word times need it."
    )
    sil_prob: float = option(0.5, "Probability of silence between words; 0 allows none.")
    share_silence_phones: bool = option(False, "Give all the silence phones the same pdfs.")
    num_sil_states: int = option(5, "Emitting states of a silence phone: 1, or 3 to 100.")
    num_nonsil_states: int = option(3, "Emitting states of any other phone: 1 to 100.")
    topology: str = option("", "A topo file to use instead; see graphs/topologies.")
    phone_symbol_table: str = option("", "Number the phones as this phones.txt of a model does.")

    def __post_init__(self) -> None:
        require(1 <= self.num_nonsil_states <= 100, "--num-nonsil-states must be from 1 to 100")
        require(
            self.num_sil_states == 1 or 3 <= self.num_sil_states <= 100,
            "--num-sil-states must be 1, or from 3 to 100",
        )


class _PhoneGroups(NamedTuple):
    """A dictionary's groups of phones, with each phone in all its positions."""

    silence: _Groups
    nonsilence: _Groups
    questions: _Groups


def make_lang(
    dictionary: Dictionary | Name, oov_word: str, folder: Name, options: LangOptions | None = None
) -> Lang:
    """Write a lang folder. `oov_word`, which the lexicon must have, stands for unknown words."""
    options = options or LangOptions()
    if not isinstance(dictionary, Dictionary):
        dictionary = Dictionary.read(dictionary)
    if oov_word not in dictionary.lexicon:
        raise UsageError(
            f"the lexicon lacks {oov_word}, which is to stand for unknown words; "
            f"add a line such as '{oov_word} {dictionary.silence[-1][-1]}'"
        )
    groups = _with_positions(dictionary, options.position_dependent_phones)
    lexicon = number_lexicon(
        dataclasses.replace(dictionary.lexicon, silence_probability=options.sil_prob),
        _phone_table(list(chain(*groups.silence, *groups.nonsilence)), options.phone_symbol_table),
    )
    topology = _topology(groups, lexicon.phones, options)
    _drop_stale_grammar(Path(folder), lexicon.words)
    with atomic_folder(folder) as new:
        _write_tables(new, lexicon)
        _write_phone_groups(new / "phones", groups, lexicon.phones, options.share_silence_phones)
        write_text(new / "oov.txt", f"{oov_word}\n")
        write_text(new / "oov.int", f"{lexicon.words[oov_word]}\n")
        write_object(new / "topo", topology.write, binary=False)
        write_fst(lexicon.lexicon_fst, new / "L.fst")
        write_fst(lexicon.lexicon_disambig_fst, new / "L_disambig.fst")
    _log.info(
        "%s: %d words and %d phones", folder, len(lexicon.lexicon.by_word), len(topology.phones)
    )
    return Lang.read(folder)


def _with_positions(dictionary: Dictionary, positions: bool) -> _PhoneGroups:
    speech_marks = list(POSITIONS) if positions else [""]
    silence_marks = ["", *POSITIONS] if positions else [""]  # bare between words
    silence, speech = list(chain(*dictionary.silence)), list(chain(*dictionary.nonsilence))
    marks = dict.fromkeys(silence, silence_marks) | dict.fromkeys(speech, speech_marks)

    def expand(groups: Sequence[Sequence[str]]) -> _Groups:
        return [[phone + mark for phone in group for mark in marks[phone]] for group in groups]

    questions = expand(dictionary.extra_questions)
    if positions:
        questions += [[phone + mark for phone in speech] for mark in speech_marks]
        questions += [[phone + mark for phone in silence] for mark in silence_marks]
    return _PhoneGroups(expand(dictionary.silence), expand(dictionary.nonsilence), questions)


def _phone_table(phones: list[str], given: str) -> SymbolTable:
    if not given:
        return SymbolTable(["<eps>", *phones])
    table = SymbolTable.read(given)
    if missing := [phone for phone in phones if phone not in real_phones(table)]:
        raise MismatchError(
            f"{given} lacks the phone {missing[0]}; use the dictionary's phones and the "
            "--position-dependent-phones that the model was trained with"
        )
    wanted = {*phones, BACKOFF}
    return SymbolTable({name: table[name] for name in table if name in wanted}, source=given)


def _topology(groups: _PhoneGroups, phones: SymbolTable, options: LangOptions) -> Topology:
    silence = [phones[name] for name in chain(*groups.silence)]
    speech = [phones[name] for name in chain(*groups.nonsilence)]
    if options.topology:
        return read_topology_template(options.topology, phones, speech, silence)
    return default_topology(speech, silence, options.num_nonsil_states, options.num_sil_states)


def _drop_stale_grammar(folder: Path, words: SymbolTable) -> None:
    """A G.fst that outlived its word table would silently give the wrong words."""
    grammar, table = folder / "G.fst", folder / "words.txt"
    if grammar.exists() and table.exists() and SymbolTable.read(table) != words:
        grammar.replace(folder / "G.fst.old")
        _log.warning("the words have changed, so %s is now G.fst.old; make it again", grammar)


def _write_tables(folder: Path, lexicon: NumberedLexicon) -> None:
    """Write the symbol tables, and the files in `phones/` that follow from the lexicon."""
    phones, words = lexicon.phones, lexicon.words
    phones.write(folder / "phones.txt")
    words.write(folder / "words.txt")
    folder = folder / "phones"
    folder.mkdir()
    silence = [lexicon.lexicon.optional_silence] if lexicon.lexicon.optional_silence else []
    _write_phone_list(folder / "optional_silence", silence, phones)
    _write_phone_list(folder / "disambig", phones.symbols(lexicon.disambig), phones)
    _write_rows(folder / "wdisambig.txt", [[BACKOFF]])
    _write_rows(folder / "wdisambig_phones.int", [[phones[BACKOFF]]])
    _write_rows(folder / "wdisambig_words.int", [[words[BACKOFF]]])
    if kinds := word_boundaries(phones).items():
        _write_rows(folder / "word_boundary.int", kinds)
        _write_rows(folder / "word_boundary.txt", ((phones.symbol(p), kind) for p, kind in kinds))
    spelled = zip(lexicon.lexicon.entries, lexicon.spellings)
    rows = [(entry.word, phones.symbols(spelling)) for entry, spelling in spelled]
    rows = sorted(rows + [("<eps>", [phone]) for phone in silence])
    _write_rows(folder / "align_lexicon.txt", ((word, word, *names) for word, names in rows))
    numbered = ((words[word], words[word], *map(phones.get, names)) for word, names in rows)
    _write_rows(folder / "align_lexicon.int", numbered)


def _write_phone_list(stem: Path, names: Sequence[str], phones: SymbolTable) -> None:
    """Write a list of phones by name, by number, and by number on one line."""
    _write_sets(stem, [[name] for name in names], phones)
    write_text(stem.with_suffix(".csl"), ":".join(str(phones[name]) for name in names) + "\n")


def _write_phone_groups(
    folder: Path, groups: _PhoneGroups, phones: SymbolTable, share_silence: bool
) -> None:
    silence = list(chain(*groups.silence))
    _write_phone_list(folder / "silence", silence, phones)
    _write_phone_list(folder / "context_indep", silence, phones)
    _write_phone_list(folder / "nonsilence", list(chain(*groups.nonsilence)), phones)
    sets = ([silence] if share_silence else groups.silence) + groups.nonsilence
    kinds = ["not-shared not-split" if share_silence else "shared split"]
    kinds += ["shared split"] * (len(sets) - 1)
    _write_sets(folder / "sets", sets, phones)
    _write_sets(folder / "extra_questions", groups.questions, phones)
    _write_rows(folder / "roots.txt", ((kind, *names) for kind, names in zip(kinds, sets)))
    numbered = ((kind, *map(phones.get, names)) for kind, names in zip(kinds, sets))
    _write_rows(folder / "roots.int", numbered)


def _write_sets(stem: Path, sets: _Groups, phones: SymbolTable) -> None:
    _write_rows(stem.with_suffix(".txt"), sets)
    _write_rows(stem.with_suffix(".int"), (map(phones.get, names) for names in sets))


def _write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    write_text(path, "".join(" ".join(map(str, row)) + "\n" for row in rows))
