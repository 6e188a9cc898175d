"""Kaldi's dictionary folder: a lexicon, and its phones in groups."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Container, Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldipy.errors import FormatError
from kaldipy.io.streams import Name
from kaldipy.io.text import read_lines
from kaldipy.lang.lexicon import Lexicon, LexiconError, read_lexicon
from kaldipy.lang.phones import POSITIONS, is_disambig

_log = logging.getLogger(__name__)

_Groups = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Dictionary:
    """What a lang folder is made from.

    Attributes:
        lexicon: the words and the optional silence.
        silence: the phones that are not speech. Those of one group share the root of a tree.
        nonsilence: the other phones, grouped likewise: say, a vowel's degrees of stress.
        extra_questions: sets of phones that a tree may ask about, to tell a group's members apart.
    """

    lexicon: Lexicon
    silence: _Groups
    nonsilence: _Groups
    extra_questions: _Groups = ()

    def __post_init__(self) -> None:
        seen: set[str] = set()
        for phone in (phone for group in (*self.silence, *self.nonsilence) for phone in group):
            if problem := _name_problem(phone, seen):
                raise LexiconError(problem)
            seen.add(phone)
        if not (self.silence and self.nonsilence):
            raise LexiconError("a dictionary needs both silence phones and other phones")
        if unlisted := self.lexicon.phones.union(*self.extra_questions) - seen:
            raise LexiconError(f"{min(unlisted)} is in neither list of phones; add it to one")
        if not any(self.lexicon.optional_silence in group for group in self.silence):
            raise LexiconError(
                f"the optional silence, {self.lexicon.optional_silence}, is not a silence phone"
            )

    @classmethod
    def read(cls, folder: Name) -> Dictionary:
        """Read the lexicon (`lexiconp.txt` if there is one) and the lists of phones."""
        folder = Path(folder)
        if not folder.is_dir():
            raise FormatError(
                f"{folder} is not a folder; recipes/prepare_dict.sh makes one from a lexicon"
            )
        phones: set[str] = set()
        silence = _read_new_phones(folder / "silence_phones.txt", phones)
        optional = _read_known_phones(folder / "optional_silence.txt", phones, "silence_phones.txt")
        if [len(group) for group in optional] != [1]:
            raise FormatError(f"{folder / 'optional_silence.txt'} must name exactly one phone")
        nonsilence = _read_new_phones(folder / "nonsilence_phones.txt", phones)
        path = folder / "extra_questions.txt"
        questions = _read_known_phones(path, phones, "the lists of phones") if path.exists() else []
        lexicon = _read_words(folder, phones)
        lexicon = dataclasses.replace(lexicon, optional_silence=optional[0][0])
        return cls(lexicon, silence, nonsilence, questions)


def _name_problem(phone: str, seen: Container[str]) -> str | None:
    if phone in seen:
        return f"the phone {phone} is listed twice; keep it in one place"
    if phone == "<eps>" or is_disambig(phone) or phone[-2:] in POSITIONS:
        return (
            f"rename the phone {phone}: <eps>, a first # and a last _B, _E, _I or _S are reserved"
        )
    return None


def _read_new_phones(path: Path, seen: set[str]) -> list[list[str]]:
    groups = []
    for line in read_lines(path):
        for phone in line.fields:
            if problem := _name_problem(phone, seen):
                raise line.error(problem)
            seen.add(phone)
        groups.append(line.fields)
    if not groups:
        raise FormatError(f"{path} is empty; list the phones, one on each line")
    return groups


def _read_known_phones(path: Path, known: set[str], where: str) -> list[list[str]]:
    groups = []
    for line in read_lines(path):
        if unknown := set(line.fields) - known:
            raise line.error(f"the phone {min(unknown)} is not in {where}; add it there")
        groups.append(list(dict.fromkeys(line.fields)))
    return groups


def _read_words(folder: Path, phones: set[str]) -> Lexicon:
    for name in ("lexiconp_silprob.txt", "nonterminals.txt", "word_boundary.txt"):
        if (folder / name).exists():
            _log.warning("%s is not supported, and has no effect", folder / name)
    plain, weighted = folder / "lexicon.txt", folder / "lexiconp.txt"
    if not weighted.exists():
        return read_lexicon(plain, phones=phones)
    lexicon = read_lexicon(weighted, probabilities=True, phones=phones)
    if plain.exists():  # Kaldi's scripts leave both, and it is easy to edit the wrong one
        spelled = [{entry[:2] for entry in each.entries} for each in (lexicon, read_lexicon(plain))]
        if differing := spelled[0] ^ spelled[1]:
            raise FormatError(
                f"{plain} and {weighted.name} differ on {min(differing)[0]}; remove the older one"
            )
    return lexicon
