"""Run a CTC network over audio."""

from typing import TYPE_CHECKING

from kaldipy.arrays import Floats
from kaldipy.cli._batch import Batch, convert_table
from kaldipy.cli._extraction import split_arguments
from kaldipy.cli._framework import command
from kaldipy.cli._recordings import Recording, recordings
from kaldipy.errors import MismatchError
from kaldipy.io.audio import convert
from kaldipy.io.codecs import MATRIX, TOKENS
from kaldipy.io.specifiers import is_specifier
from kaldipy.options import option, require

if TYPE_CHECKING:
    from kaldipy.nnet.huggingface import Checkpoint

_MODEL = "hf:NAME or hf:FOLDER. By default $KALDIPY_MODEL."


@command
def compute_ctc_scores(
    *audio_and_output: str,
    model: str = option("", _MODEL),
    num_threads: int = option(1, "Recordings to work on at once; 0 is one for each core."),
) -> None:
    """Write a CTC network's log-posteriors, a column for each token, for decode.

    The input is audio files, or a table such as scp:wav.scp. The output is a table.

        export KALDIPY_MODEL=hf:facebook/wav2vec2-base-960h
        compute-ctc-scores a.wav b.flac | decode | lattice-best-path
    """
    from kaldipy.feat.streaming import run_stream

    inputs, output = split_arguments(audio_and_output)
    network, is_table, batch = _checkpoint(model).network(), is_specifier(inputs[0]), Batch()

    def score(key: str, recording: Recording) -> Floats:
        with recording() as source:
            mono = convert(source, sample_rate=round(network.sample_rate), quiet=is_table)
            scores = run_stream(network.stream(), (block[:, 0] for block in mono.blocks))
        if not len(scores):
            raise MismatchError("the audio is too short for a frame")
        return scores

    batch.write(batch.map(score, recordings(inputs, batch), num_threads), output, MATRIX)


@command
def decode_ctc_greedy(
    scores: str = "ark:-", transcripts: str = "ark,t:-", *, model: str = option("", _MODEL)
) -> None:
    """Read words off the best token of each frame, with no lexicon and no language model.

    compute-ctc-scores a.wav b.flac | decode-ctc-greedy
    """
    greedy = _checkpoint(model).vocabulary.greedy
    convert_table(scores, MATRIX, lambda key, matrix: greedy(matrix), transcripts, TOKENS)


def _checkpoint(model: str) -> "Checkpoint":
    from kaldipy.model.base import Model
    from kaldipy.model.loaders.huggingface import CtcModel

    opened = Model.open(model)
    require(isinstance(opened, CtcModel), "name a CTC network, with --model=hf:NAME")
    assert isinstance(opened, CtcModel)
    return opened.checkpoint
