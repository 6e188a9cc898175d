"""Open a grammar of any kind, told by its name or else by its text, and write Julius's."""

import json
import re
from contextlib import ExitStack, suppress
from pathlib import Path

from kaldipy.io.streams import Name, describe, open_output, read_bytes, withdraw
from kaldipy.io.text import JAPANESE, marked_encoding, read_text, split_lines
from kaldipy.lm.grammar import jsgf
from kaldipy.lm.grammar.acceptor import GrammarError
from kaldipy.lm.grammar.core import Grammar, GrammarWord, phrase_grammar
from kaldipy.lm.grammar.julius import (
    format_dfa,
    format_dict,
    format_term,
    parse_dfa,
    parse_pronunciations,
    parse_rules,
    parse_word_list,
)
from kaldipy.lm.grammar.slf import parse_slf

_JSGF = re.compile(
    r"#JSGF|(^|;)[ \t]*(public[ \t]+)?<[^<>\s]+>[ \t]*=", re.MULTILINE | re.IGNORECASE
)
_JSON_LIST = re.compile(r'\s*\[\s*"')
_SLF = re.compile(r"^[ \t]*I=\d", re.MULTILINE)
_FOREIGN = {
    "<?xml": "XML, which is not supported; write the grammar in JSGF",
    "#ABNF": "an SRGS grammar, which is not supported; write it in JSGF",
    "\\data\\": "an n-gram model, not a grammar",
}


def read_grammar(name: Name, *, rule: str | None = None, encoding: str | None = None) -> Grammar:
    """Read JSGF, a Julius grammar, an HTK word network or a list of phrases.

    Args:
        name: a file. For Julius's grammars, any one of their files or the prefix that they share;
            a prefix means the ``.dfa`` and ``.dict`` if those exist.
        rule: the JSGF rule that sentences follow; by default any public one.
        encoding: by default UTF-8, what a JSGF header says, EUC-JP or Shift-JIS.
    """
    source = describe(name)
    path = Path(source)
    if (julius := _julius_files(path)) is not None:
        grammar = _read_julius(*julius, encoding)
    else:
        text = (
            read_text(name, encoding=encoding)
            if encoding
            else jsgf.decode_jsgf(read_bytes(name), source)
        )
        if path.suffix.lower() in (".jsgf", ".jgram") or _JSGF.search(text):
            return jsgf.parse_jsgf(text, source, rule=rule, folder=path.parent)
        for start, kind in _FOREIGN.items():
            if text.lstrip().startswith(start):
                raise GrammarError(f"{source} is {kind}")
        if path.suffix in (".gram", ".grammar"):
            raise GrammarError(f"{source} is not JSGF, and has no {path.stem}.voca beside it")
        grammar = parse_slf(text, source) if _SLF.search(text) else _phrases(text, source)
    if rule is not None:
        raise GrammarError(f"{source} is not JSGF, so no rule can be chosen")
    return grammar


def read_phrases(name: Name, *, encoding: str | None = None) -> Grammar:
    """Read a list with one phrase a line, where ``#`` starts a comment line, or a JSON list."""
    return _phrases(read_text(name, encoding=encoding or JAPANESE), describe(name))


def read_word_list(
    name: Name, *, silences: tuple[str, str] | None = ("silB", "silE"), encoding: str | None = None
) -> Grammar:
    """Read the list of Julius's ``-w``, as `kaldipy.lm.grammar.julius.parse_word_list` does."""
    text = read_text(name, encoding=encoding or JAPANESE)
    return parse_word_list(text, describe(name), silences=silences)


def read_pronunciations(name: Name) -> list[GrammarWord]:
    """Read an HTK dictionary, without its probabilities."""
    return parse_pronunciations(read_text(name, encoding=JAPANESE), describe(name))


def detect_encoding(name: Name) -> str:
    """Return the encoding for files made from this one: its own if Japanese, and else UTF-8."""
    data = read_bytes(name)
    for encoding in () if marked_encoding(data) else JAPANESE:
        with suppress(UnicodeError):
            data.decode(encoding)
            return encoding
    return "utf-8"


def write_julius_grammar(
    grammar: Grammar,
    prefix: str,
    *,
    encoding: str = "utf-8",
    dictionary: bool = True,
    forward: bool = True,
) -> None:
    """Write ``.dfa``, ``.term`` and, if wanted, ``.dict`` and ``.dfa.forward``."""
    texts = {".dfa": format_dfa(grammar), ".term": format_term(grammar)}
    if dictionary:
        texts[".dict"] = format_dict(grammar)
    if forward:
        texts[".dfa.forward"] = format_dfa(grammar, forward=True)
    with ExitStack() as outputs:
        for suffix, text in texts.items():
            stream = outputs.enter_context(open_output(Path(prefix + suffix)))
            stream.write(text.encode(encoding))
            stream.flush()
        # The .dfa comes last, and Julius would load an old forward one beside it.
        withdraw(f"{prefix}.dfa")
        Path(f"{prefix}.dfa.forward").unlink(missing_ok=True)


def _phrases(text: str, source: str) -> Grammar:
    phrases = [line.text for line in split_lines(text, source) if not line.text.startswith("#")]
    if _JSON_LIST.match(text):
        phrases = _json_phrases(text, source)
    if not phrases:
        raise GrammarError(f"{source} is empty; write one phrase a line")
    return phrase_grammar(phrases, Path(source).stem)


def _json_phrases(text: str, source: str) -> list[str]:
    """Read a list as Vosk takes it."""
    cure = 'write ["a phrase", "another"], or one phrase a line'
    try:
        phrases = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise GrammarError(f"{source} is not valid JSON ({str(error)[:80]}); {cure}") from None
    if not all(isinstance(phrase, str) for phrase in phrases):
        raise GrammarError(f"{source} lists something other than phrases; {cure}")
    return [phrase for phrase in phrases if phrase.strip()]


def _julius_files(path: Path) -> tuple[str, bool] | None:
    """Return a Julius grammar's prefix and whether to read it compiled; None for other kinds."""
    prefix = str(path).removesuffix(path.suffix)
    if path.suffix in (".dfa", ".dict", ".term"):
        return prefix, True
    if path.suffix == ".voca" or (path.suffix == ".grammar" and Path(f"{prefix}.voca").exists()):
        return prefix, False
    if not path.is_file():
        for suffix in (".dfa", ".grammar"):
            if Path(f"{path}{suffix}").is_file():
                return str(path), suffix == ".dfa"
    return None


def _read_julius(prefix: str, compiled: bool, encoding: str | None) -> Grammar:
    def text(suffix: str) -> str:
        return read_text(Path(prefix + suffix), encoding=encoding or JAPANESE)

    if not compiled:
        return parse_rules(text(".grammar"), text(".voca"), prefix)
    term = text(".term") if Path(f"{prefix}.term").is_file() else ""
    return parse_dfa(text(".dfa"), text(".dict"), prefix, term=term)
