"""The transcribe and show commands: speech recognition of audio files and data folders."""

import logging
import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from kaldipy.cli._framework import command, was_given
from kaldipy.cli._progress import progress_bar
from kaldipy.corpus.audio_files import AudioFile, OutputFolder, find_audio, walk_audio
from kaldipy.errors import KaldipyError
from kaldipy.export.formats import EXTENSIONS, Format, format_transcript
from kaldipy.export.transcript import Transcript
from kaldipy.io.streams import allow_pipes, is_pipe, write_text
from kaldipy.io.text import read_lines
from kaldipy.model.decode_options import NetworkFlags
from kaldipy.options import option, require
from kaldipy.transcribe.options import RecognizerOptions

if TYPE_CHECKING:
    from kaldipy.corpus.sound import Sound
    from kaldipy.transcribe.recognizer import Recognizer

_log = logging.getLogger(__name__)

_ERASE_LINE = "\r\x1b[2K"  # the progress bar, which draws itself again below
_FILE_ENDINGS = tuple(map(str.lower, EXTENSIONS.values()))


@dataclass(frozen=True)
class _Sources:
    """The files that make a recognizer."""

    model: str | None = option(
        None,
        "A model folder or zip. By default $KALDIPY_MODEL, or the built-in English.",
    )
    grammar: str | None = option(
        None, "Recognise only the sentences of this JSGF or Julius grammar."
    )
    words: str | None = option(None, "Recognise only the phrases in this file, one a line.")
    lm: str | None = option(None, "An n-gram language model, in place of the model's own.")
    add_words: str | None = option(None, "A file of more words, each alone or with its phones.")
    graph: str | None = option(None, "A graph folder, in place of the model's own.")
    feature_config: str | None = option(None, "A Kaldi folder's front end: its conf/mfcc.conf.")
    network: NetworkFlags = NetworkFlags()

    def files(self) -> list[str]:
        return list(self._given().values())

    def _given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value and name != "network"}

    def open(self, options: RecognizerOptions) -> "Recognizer":
        from kaldipy.model.base import Model
        from kaldipy.transcribe.recognizer import Recognizer

        require(
            bool(self.grammar or self.words) or not was_given("max_misfit"),
            "--max-misfit is only for use with --grammar or --words",
        )
        given = self._given()
        with allow_pipes(any(map(is_pipe, self.files()))):
            config = given.pop("feature_config", None)
            given["model"] = Model.open(self.model, feature_config=config, **vars(self.network))
            return Recognizer(**given, options=options)


@command
def transcribe(
    *audio: str,
    format: Format = option("text", "All but text have times; json has everything."),
    output: str = option("", "A folder to get a file for each recording, in place of printing."),
    overwrite: bool = option(False, "Let an output replace a file that lies beside its audio."),
    speakers: Literal["file", "folder", "one"] = option(
        "file", "Each file has its own speaker, or each folder, or one speaks in all."
    ),
    utt2spk: str = option("", "Or a file whose lines have a recording's name and its speaker."),
    sources: _Sources,
    options: RecognizerOptions,
    num_threads: int = option(0, "Threads to use; 0 for one per core."),
) -> int:
    """Write down what is said in audio files, or in folders of them.

    Recordings may have any format, rate, number of channels and length:

        kaldipy transcribe interview.mp3
        kaldipy transcribe --format srt --output subtitles lectures/
        kaldipy transcribe --words commands.txt clips/

    A Kaldi data folder is named alone, as scp:DIR/wav.scp, or as DIR if it holds no audio files.
    Its segments and utt2spk are used, and the commands in its wav.scp are run.

    Files that fail are listed at the end, and the exit status is then 1.
    """
    require(bool(audio), "name some audio files or folders; see transcribe --help")
    from kaldipy.corpus.data_folder import announce_commands, read_utterances

    sounds: Sequence[Sound]
    files: Sequence[AudioFile]
    if data := _data_folder(audio):
        utterances, problems = read_utterances(data)
        sounds = files = utterances
    else:
        files, utterances, problems = find_audio(audio), [], []
        sounds = [file.path if str(file.path) != "-" else "-" for file in files]
    require(bool(files), f"there are no audio files in {', '.join(audio)}")
    require(
        bool(output) or len(files) == 1 or format in ("text", "json", "ctm"),
        f"a {format} file holds one recording; name a folder for them with --output",
    )
    require(bool(output) or not overwrite, "--overwrite is only for use with --output")
    require(
        os.path.isdir(output) or not output.lower().endswith(_FILE_ENDINGS),
        f"--output names a folder; to get the one file {output}, write > {shlex.quote(output)}",
    )
    inputs = [utt2spk, *sources.files(), *(str(file.path) for file in files)]
    folder = OutputFolder(output, inputs) if output else None
    if data and not utt2spk and not was_given("speakers"):
        names = [each.speaker for each in utterances]
    else:
        with allow_pipes(is_pipe(utt2spk)):
            names = _speaker_names(files, speakers, utt2spk)
    recognizer, failures = sources.open(options), []
    with allow_pipes(bool(data)), progress_bar("Transcribing") as progress:
        if data:
            announce_commands(data, (each.location for each in utterances))
        outcomes = recognizer.transcribe_all(
            sounds, speakers=names, num_threads=num_threads, progress=progress
        )
        for file, outcome in zip(files, outcomes, strict=True):
            try:
                if isinstance(outcome, KaldipyError):
                    raise outcome
                transcript = replace(outcome, name=file.name)
                _note_what_is_missing(transcript)
                if folder:
                    _save(transcript, format, folder, file.path, overwrite)
                else:
                    _print(transcript, format, with_name=len(files) > 1)
            except KaldipyError as error:
                named = not data and str(file.path) in str(error)
                failures.append(str(error) if named else f"{file if data else file.path}: {error}")
    for problem in problems:
        _log.log(logging.ERROR if problem.fatal else logging.WARNING, "%s", problem)
    for failure in failures:
        _log.error("%s", failure)
    if failures and len(files) > 1:
        _log.error("%d of the %d files failed", len(failures), len(files))
    return 1 if failures or any(problem.fatal for problem in problems) else 0


def _data_folder(names: Sequence[str]) -> Path | None:
    """Return the Kaldi data folder that is the only input: ``scp:DIR/wav.scp``, or DIR itself."""
    from kaldipy.corpus.data_folder import specified_folder

    if specified := next(filter(None, map(specified_folder, names)), None):
        require(len(names) == 1, f"name the data folder {specified} alone, without other inputs")
        return specified
    root = Path(names[0])
    is_data = len(names) == 1 and os.path.isfile(root / "wav.scp") and not any(walk_audio(root))
    return root if is_data else None


def _speaker_names(files: Sequence[AudioFile], rule: str, utt2spk: str) -> list[str]:
    if not utt2spk:
        if rule == "folder":
            return _folder_names([file.path.absolute().parent for file in files])
        return ["speaker" if rule == "one" else ""] * len(files)
    require(not was_given("speakers"), "give only one of --speakers and --utt2spk")
    table = {}
    for line in read_lines(utt2spk):
        if len(line.fields) < 2:
            raise line.error("expected a recording's name and then its speaker")
        name, speaker = line.text.rsplit(maxsplit=1)
        table[name] = speaker
    names = []
    for file in files:
        keys = (file.name, str(file.path), file.path.name, file.path.stem)
        names.append(next((table[key] for key in keys if key in table), ""))
        if not names[-1]:
            _log.warning("%s does not list %s, so it is a speaker of its own", utt2spk, file.name)
    return names


def _folder_names(folders: Sequence[Path]) -> list[str]:
    """Call folders by their last names, unless two of them share one."""
    distinct = len({folder.name for folder in folders}) == len(set(folders))
    return [folder.name if distinct and folder.name else str(folder) for folder in folders]


def _note_what_is_missing(transcript: Transcript) -> None:
    if not transcript.segments:
        _log.info("%s: no words were heard in its %.2f s", transcript.name, transcript.duration)
    for segment in transcript.segments:
        if segment.rejected:
            times = f"{segment.start:.2f} to {segment.end:.2f} s"
            _log.info("%s: rejected %s, which the grammar does not allow", transcript.name, times)


def _save(
    transcript: Transcript, format: Format, folder: OutputFolder, audio: Path, overwrite: bool
) -> None:
    """A file beside a recording may well be a transcript that somebody made by hand."""
    name = transcript.name + EXTENSIONS[format]
    path = folder.path(name)
    require(
        overwrite or not path.exists() or not path.parent.samefile(audio.parent),
        f"{path} is there already; write to another folder, or give --overwrite",
    )
    folder.write(name, format_transcript(transcript, format))


def _print(transcript: Transcript, format: Format, *, with_name: bool) -> None:
    if format == "text" and with_name:
        text = f"{transcript.name}\t{transcript.text}\n"
    else:
        text = format_transcript(transcript, format)
    shares_the_bar = sys.stdout.isatty() and sys.stderr.isatty()
    sys.stdout.write(_ERASE_LINE + text if shares_the_bar else text)
    sys.stdout.flush()


@command
def show(
    audio: str,
    *,
    output: str = option("", "The page or its folder; by default NAME.html here. - prints it."),
    utterance: str = option("", "Which utterance to show, if AUDIO is a Kaldi data folder."),
    sources: _Sources,
    options: RecognizerOptions,
    num_threads: int = option(0, "Threads to use; 0 for one per core."),
) -> None:
    """Transcribe a recording into a web page: its spectrogram, words, phones and alternatives.

    The page holds the sound too, so it can be moved or mailed. Click a word to hear it.

        kaldipy show interview.mp3
        kaldipy show --utterance=ann-001 data/test

    A Kaldi data folder is named as for transcribe, and that utterance's command is run.
    """
    from kaldipy.corpus.data_folder import announce_commands, read_utterances
    from kaldipy.export.page import make_page, read_for_page

    if data := _data_folder([audio]):
        chosen = [each for each in read_utterances(data)[0] if utterance in ("", each.name)]
        require(bool(chosen), f"{data} has no usable utterance {utterance}; see validate-data-dir")
        require(len(chosen) == 1, f"{data} has {len(chosen)} utterances; pick one with --utterance")
        audio, title = str(chosen[0].path), chosen[0].name
        stem = title.replace("/", "_")
    else:
        hint = f", or scp:{scp}" if os.path.isfile(scp := Path(audio, "wav.scp")) else ""
        require(not os.path.isdir(audio), f"{audio} is a folder; name one recording in it{hint}")
        require(not utterance, "--utterance is only for use with a Kaldi data folder")
        title, stem = Path(audio).name, Path(audio).stem
    path = Path(output)
    if output != "-" and (os.path.isdir(path) or output.endswith(os.sep)):
        path /= f"{stem}.html"
    folder = OutputFolder(path.parent, [audio, *sources.files()])
    folder.path(path.name)
    with allow_pipes(bool(data)):
        if data:
            announce_commands(data, [chosen[0].location])
        sound = read_for_page(chosen[0] if data else audio)
    with allow_pipes(False), progress_bar("Transcribing") as progress:
        (outcome,) = sources.open(options).transcribe_all(
            [sound], num_threads=num_threads, progress=progress
        )
    if isinstance(outcome, KaldipyError):
        raise outcome
    page = make_page(replace(outcome, name=title), sound)
    if output == "-":
        write_text("-", page)
    else:
        _log.info("Wrote %s; open it in a browser.", folder.write(path.name, page))
