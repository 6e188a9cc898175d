"""Where results go: to standard output, or to the clients of module mode."""

import codecs
import logging
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from kaldipy.errors import UsageError
from kaldipy.io.streams import open_output
from kaldipy.julius import _console as console
from kaldipy.julius import _messages as messages
from kaldipy.julius._control import Change
from kaldipy.julius._grammars import grammar_paths, is_word_list
from kaldipy.julius._messages import notice
from kaldipy.julius._module import Clients
from kaldipy.julius._process import Process, Processes, ProcessResult
from kaldipy.julius._settings import JuliusSettings, Section
from kaldipy.live.events import SpeechEnd
from kaldipy.lm.grammar.files import detect_encoding
from kaldipy.options import require
from kaldipy.twopass.results import Sentence

_log = logging.getLogger(__name__)

_ENCODINGS = {"sjis": "cp932", "shift_jis": "cp932", "euc": "euc_jp", "jis": "iso2022_jp"}


def encodings(settings: JuliusSettings) -> tuple[str | None, str]:
    """Return the encoding of the files, if it was given, and that of the results.

    Julius passes bytes through, so its results are by default in the dictionary's encoding.
    """
    common, (_, _, lm) = settings.common, settings.searches[0]
    source, target = common.get("-charconv", (None, common.get("-kanji", "noconv")))
    if target != "noconv":
        return source and _codec(source), _codec(target)
    suffix = "" if is_word_list(lm) else ".dict"
    files = [*lm.all("-v")[-1:], *(Path(f"{path}{suffix}") for path in grammar_paths(lm))]
    found = {detect_encoding(path) for path in files if path.is_file()} - {"utf-8"}
    return None, min(found, default="utf-8")


def _codec(name: str) -> str:
    name = _ENCODINGS.get(name.lower(), name)
    try:
        require("<.\n".encode(name) == b"<.\n", f"-charconv cannot use {name}; try utf8")
    except (LookupError, UnicodeError):
        raise UsageError(f"-charconv: there is no encoding {name!r}; try utf8 or sjis") from None
    return _ENCODINGS.get(canonical := codecs.lookup(name).name, canonical)


class Output:
    """Prints results as Julius does without ``-module``."""

    def __init__(self, common: Section, processes: Processes, encoding: str) -> None:
        self._processes, self._encoding = processes, encoding
        self._verbose, self._separate = not common.get("-quiet"), "-separatescore" in common
        self._logs_here = "-nolog" not in common and "-logfile" not in common
        self._progress = 0  # the length of the line that the next one overwrites

    def changed(self, change: Change) -> None:
        """Recognition starts, stops, listens again, or drops an utterance."""

    def speech_started(self) -> None:
        """An utterance begins."""

    def input_begins(self, kind: str, name: str) -> None:
        """Say which file is read, in the words that scripts search Julius's output for."""
        audio = kind == "audio"
        line = f"Stat: adin_file: input speechfile: {name}" if audio else f"input MFCC file: {name}"
        title = {"audio": "waveform input", "features": "analyzed parameter"}.get(kind)
        self._print(["", "------"][: 1 + self._verbose])
        if self._logs_here:
            self._print([f"### read {title or 'output probabilities'}"] * self._verbose + [line])
        else:
            _log.info("%s", line)

    def partial(self, process: Process, sentence: Sentence, frame: int) -> None:
        line = console.best_so_far(process, sentence)
        self._write(f"\r{line:<{self._progress}}")
        self._progress = len(line)

    def utterance(self, end: SpeechEnd, outcomes: Sequence[ProcessResult]) -> None:
        if self._progress:
            self._write(f"\r{'':<{self._progress}}\r")
            self._progress = 0
        style, lines = {"verbose": self._verbose, "separate": self._separate}, []
        for outcome in outcomes:
            lines += self._headed(outcome, console.first_pass_lines(outcome, **style))
        if end.sound and self._verbose:
            lines.append(f'GMM: max = "{end.sound.name}" (CM: {end.sound.confidence:f})')
        elif end.sound:
            lines.append(f"[GMM: {end.sound.name}]")
        self._print([*lines, *self._results(outcomes, **style), ""])

    def save(self, path: Path, outcomes: Sequence[ProcessResult]) -> None:
        """Write the file of ``-outfile``."""
        lines = self._results(outcomes, verbose=True, separate=True)
        with open_output(path) as stream:
            stream.write("".join(f"{line}\n" for line in lines).encode(self._encoding, "replace"))

    def _results(self, outcomes: Sequence[ProcessResult], **style: bool) -> list[str]:
        return [
            line
            for one in outcomes
            for line in self._headed(
                one, [*console.final_lines(one, **style), *console.graph_lines(one)]
            )
        ]

    def _headed(self, outcome: ProcessResult, lines: Iterable[str]) -> list[str]:
        body, several = list(lines), len(self._processes.all) > 1
        return [console.heading(outcome.process), *body] if body and several else body

    def _print(self, lines: Iterable[str]) -> None:
        self._write("".join(f"{line}\n" for line in lines))

    def _write(self, text: str) -> None:
        sys.stdout.buffer.write(text.encode(self._encoding, "replace"))
        sys.stdout.buffer.flush()


class ModuleOutput(Output):
    """Sends results to every client."""

    def __init__(self, common: Section, processes: Processes, encoding: str) -> None:
        super().__init__(common, processes, encoding)
        self.clients = Clients(encoding)
        self._outcode = common.get("-outcode", "WLPSC")
        require(set(self._outcode) <= set("WLPSCwlps"), "-outcode takes letters out of WLPSCwlps")

    def changed(self, change: Change) -> None:
        if change == "listen":
            self.clients.send(messages.input_status("LISTEN"))
        elif change == "terminate":
            dropped = (
                ProcessResult(one, "terminated") for one in self._processes.all if one.active
            )
            self.clients.send("".join(map(self._messages.final, dropped)))
        else:
            self.clients.send(notice("STARTPROC" if change == "start" else "STOPPROC"))

    def speech_started(self) -> None:
        self.clients.send(messages.input_status("STARTREC") + notice("STARTRECOG"))

    def partial(self, process: Process, sentence: Sentence, frame: int) -> None:
        self.clients.send(self._messages.partial(process, sentence, frame))

    def utterance(self, end: SpeechEnd, outcomes: Sequence[ProcessResult]) -> None:
        milliseconds = round(1000 * end.num_frames * self._processes.acoustics.model.frame_shift)
        parts = [messages.input_status("ENDREC"), *map(self._messages.first_pass, outcomes)]
        parts.append(notice("ENDRECOG"))
        if end.sound:
            parts.append(notice("GMM", result=end.sound.name, cmscore=f"{end.sound.confidence:f}"))
        parts.append(notice("INPUTPARAM", frames=end.num_frames, msec=milliseconds))
        self.clients.send("".join([*parts, *map(self._messages.final, outcomes)]))

    @property
    def _messages(self) -> messages.ResultMessages:
        several = len(self._processes.all) > 1
        return messages.ResultMessages(self._outcode, named=several, separate=self._separate)
