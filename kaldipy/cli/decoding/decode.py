"""Recognise speech with a model folder, whatever kind of system it holds."""

import logging
from contextlib import ExitStack
from typing import Literal

from kaldipy.cli._batch import Batch
from kaldipy.cli._framework import command, was_given
from kaldipy.cli._given import given_fields
from kaldipy.io.codecs import MATRIX
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.tables import read_script
from kaldipy.model.decode_options import DecodeOptions, NetworkFlags
from kaldipy.options import flag_name, option, require
from kaldipy.parallel.executor import open_executor
from kaldipy.search.two_pass_flags import WORD_FLAGS, TwoPassFlags

_log = logging.getLogger(__name__)


@command
def decode(
    features: str = "ark:-",
    lattices: str = "ark:-",
    *,
    model: str = option(
        "",
        "A folder, zip, HTK model or hf:NAME. By default $KALDIPY_MODEL, or the built-in English.",
    ),
    decoder: Literal["graph", "two-pass"] | None = option(
        None, "The two-pass search needs no graph. By default graph, or two-pass for HTK's files."
    ),
    graph: str = option("", "A graph folder. By default the model's own."),
    utt2spk: str = option("", "Who says each utterance; without it, each adapts on its own."),
    adaptation: str = option("", "Such as none or fmllr, in place of the model's own kind."),
    network: NetworkFlags,
    options: DecodeOptions,
    rescore_lm: str = option("", "A larger language model to put in place of the graph's."),
    old_lm: str = option("", "The graph's G.fst or ARPA file, if its folder does not keep it."),
    num_threads: int = option(1, "Utterances to decode at once; 0 for one per core."),
    scheduler: str = option("", "Address of a Dask scheduler, to run on its workers instead."),
    two_pass: TwoPassFlags,
) -> None:
    """Turn raw features into lattices, with the model's own normalisation and adaptation.

    The lattices carry their words and weights, so the next command needs no flag:

        compute-mfcc a.wav b.flac | decode | lattice-best-path

    --dictionary, --lm, --grammar, --words and --word-list replace the model's words, for either
    decoder. The flags after them are for --decoder=two-pass. An hf: model takes the output of
    compute-ctc-scores as its features.
    """
    from kaldipy.lattice.files import LATTICE
    from kaldipy.model.loaders.registry import locate_model
    from kaldipy.search.job import DecodingJob
    from kaldipy.search.speakers import group_by_speaker

    require(bool(rescore_lm) or not old_lm, "--old-lm is only for use with --rescore-lm")
    require(two_pass.search.nbest == 1, "--nbest is for decode-two-pass; or use lattice-to-nbest")
    job = DecodingJob(
        model=str(locate_model(model)),
        decoder=decoder,
        graph=graph,
        adaptation=adaptation,
        options=options,
        rescore_lm=rescore_lm,
        old_lm=old_lm,
        flags=two_pass,
        network=network,
    )
    opened, batch = job.open_model(), Batch()
    if (decoder or opened.default_decoder) == "graph":
        others = (*WORD_FLAGS, *given_fields(two_pass.files), *given_fields(two_pass.scoring))
        tuning = [name for name in given_fields(two_pass) if name not in others]
        require(not tuning, f"{', '.join(map(flag_name, tuning))}: only for --decoder=two-pass")
    if utt2spk and not opened.learns_speakers:
        _log.warning("--utt2spk has no effect: %s does not adapt to speakers", opened.path)
    utterances = batch.read(features, MATRIX)
    speakers = group_by_speaker(utterances, _read_speakers(utt2spk) if utt2spk else None)
    with ExitStack() as stack:
        if scheduler:
            threads = num_threads if was_given("num_threads") else 0
            outcomes = job.run_on(stack.enter_context(open_executor(threads, scheduler)), speakers)
        else:
            outcomes = job.open(opened).run(speakers, num_threads)
        batch.write(batch.count(outcomes), lattices, LATTICE)


def _read_speakers(name: str) -> dict[str, str]:
    """Read utt2spk, named as a file or, as Kaldi's programs want it, as ``ark:FILE``."""
    return dict(read_script(name.partition(":")[2] if is_specifier(name) else name))


@command
def pack_model(exp: str, lang: str, lm: str, output: str, *, options: DecodeOptions) -> None:
    """Make a folder that needs nothing else: a system, its lexicon and a language model.

    Its graph is compiled on first use. The flags become its defaults for decoding.

        pack-model --acoustic-scale=0.0625 exp/tri3 data/lang lm.arpa.gz my-model
    """
    from kaldipy.model import packing

    packing.pack_model(exp, lang, lm, output, options)
