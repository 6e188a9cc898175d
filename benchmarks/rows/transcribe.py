"""``kaldipy transcribe`` with the default model, from audio to words."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import libri6
from benchmarks.decoders import pocketsphinx, write_sphinx_language
from benchmarks.harness import Bench, Result, parse_transcripts, row, word_error_rate
from benchmarks.processes import ROOT, Run
from kaldipy.io.audio import Audio, read_audio, write_wav
from kaldipy.lm.arpa import write_arpa
from kaldipy.model.base import Model


@row()
def transcribe(bench: Bench) -> Iterator[Result]:
    """Transcribing libri6 dev with the same lexicon and language model."""
    yield file_by_file(bench)
    yield pocketsphinx(bench, _default_language(bench))


@row()
def transcribe_long(bench: Bench) -> Iterator[Result]:
    """Transcribing libri6 dev as one recording, and as files."""
    yield joined(bench)
    yield file_by_file(bench)
    yield file_by_file(bench, with_speakers=True)


def file_by_file(bench: Bench, *, with_speakers: bool = False) -> Result:
    """Transcribe each utterance on its own, as pocketsphinx does, or with its speaker's others."""
    flags = [f"--utt2spk={libri6.data(bench)}/utt2spk"] if with_speakers else []
    run = _run(bench, *flags, *libri6.recordings(bench).values())
    wer = word_error_rate(libri6.transcripts(bench), parse_transcripts(run.stdout))
    system = "kaldipy, told the speakers" if with_speakers else "kaldipy, file by file"
    return Result(system, run.usage, libri6.seconds(bench), wer)


def joined(bench: Bench) -> Result:
    """Transcribe the utterances end to end, with nothing to say where they or speakers change."""
    recordings, said = libri6.recordings(bench), libri6.transcripts(bench)

    def make(folder: Path) -> None:
        parts = [read_audio(path) for path in recordings.values()]
        samples = np.concatenate([part.samples for part in parts])
        write_wav(folder / "all.wav", Audio(samples, parts[0].sample_rate))

    run = _run(bench, bench.prepared(f"{libri6.data(bench).name}-joined", make) / "all.wav")
    words = [word for key in recordings for word in said[key]]
    wer = word_error_rate({"all": words}, {"all": run.stdout.split()})
    return Result("kaldipy, one recording", run.usage, libri6.seconds(bench), wer)


def _run(bench: Bench, *arguments: object) -> Run:
    """Time one thread, once the graph and the kernels have been compiled."""
    bench.ours.run("kaldipy", "transcribe", ROOT / "docs/hello.flac")
    return bench.ours.run("kaldipy", "transcribe", "--num-threads=1", *arguments)


def _default_language(bench: Bench) -> Path:
    """Give pocketsphinx the default model's lexicon and language model."""
    model, folder = Model.open(), bench.scratch("default-language")
    write_arpa(model.lm, folder / "arpa")
    entries = [entry for entry in model.lexicon.entries if entry.word != model.facts.unknown_word]
    lines = (" ".join((entry.word, *entry.phones)) for entry in entries)
    write_sphinx_language(folder, lines, (folder / "arpa").read_text())
    return folder
