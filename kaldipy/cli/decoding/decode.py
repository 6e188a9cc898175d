"""Recognise speech with a model folder, whatever kind of system it holds."""

import logging
from contextlib import ExitStack
from typing import Literal

from kaldipy.cli._batch import Batch
from kaldipy.cli._framework import command, was_given
from kaldipy.cli._given import given_fields, refuse_given
from kaldipy.io.codecs import MATRIX
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.tables import TableWriter, read_script
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.options import flag_name, option, require
from kaldipy.parallel.executor import open_executor
from kaldipy.search.two_pass_flags import TwoPassFlags

_log = logging.getLogger(__name__)


@command
def decode(
    features: str = "ark:-",
    lattices: str = "ark:-",
    *,
    model: str = option(
        "", "A folder, HTK model or hf:NAME. By default $KALDIPY_MODEL, or the built-in English."
    ),
    decoder: Literal["graph", "two-pass"] | None = option(
        None, "The two-pass search needs no graph. By default graph, or two-pass for HTK's files."
    ),
    graph: str = option("", "A graph folder. By default the model's own."),
    utt2spk: str = option("", "Who says each utterance; without it, each adapts on its own."),
    adaptation: str = option("", "Such as none or fmllr, in place of the model's own kind."),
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

    The flags from --dictionary on are for --decoder=two-pass. An hf: model takes the output of
    compute-ctc-scores as its features, and of those flags --dictionary and --lm.
    """
    from kaldipy.lattice.files import LATTICE
    from kaldipy.model.loaders.kaldi import is_neural, locate_model
    from kaldipy.search.job import DecodingJob
    from kaldipy.search.speakers import group_by_speaker

    require(bool(rescore_lm) or not old_lm, "--old-lm is only for use with --rescore-lm")
    require(two_pass.search.nbest == 1, "--nbest is for decode-two-pass; or use lattice-to-nbest")
    batch, place = Batch(), locate_model(model)
    utterances = batch.read(features, MATRIX)
    with ExitStack() as stack:
        if place.is_file():
            from kaldipy.search.two_pass import decode_htk

            require(
                decoder != "graph" and not any([graph, utt2spk, adaptation, rescore_lm, scheduler]),
                "graphs, speakers, rescoring and clusters need a model folder; "
                "make one with convert-htk-model",
            )
            outcomes = decode_htk(model, two_pass, options, utterances, num_threads)
        else:
            if is_neural(place):
                require(decoder != "two-pass", "hf: models need --decoder=graph")
                graph = _ctc_graph(str(place), graph, two_pass)
            elif decoder == "two-pass":
                require(
                    not graph, "--decoder=two-pass takes no --graph; give --dictionary and --lm"
                )
            else:
                refuse_given(two_pass, "only for --decoder=two-pass")
            job = DecodingJob(
                model=str(place),
                graph=graph,
                adaptation=adaptation,
                options=options,
                rescore_lm=rescore_lm,
                old_lm=old_lm,
                two_pass=two_pass if decoder == "two-pass" else None,
            )
            speakers = group_by_speaker(utterances, _read_speakers(utt2spk) if utt2spk else None)
            if scheduler:
                threads = num_threads if was_given("num_threads") else 0
                outcomes = job.run_on(
                    stack.enter_context(open_executor(threads, scheduler)), speakers
                )
            else:
                outcomes = job.open().run(speakers, num_threads)
        writer = stack.enter_context(TableWriter(lattices, LATTICE))
        for key, lattice in batch.count(outcomes):
            writer.write(key, lattice)
        batch.finish()


def _ctc_graph(name: str, graph: str, flags: TwoPassFlags) -> str:
    """Return the folder of the graph that --graph, or else --dictionary and --lm, ask for."""
    from kaldipy.lang.lexicon import read_lexicon
    from kaldipy.lm.files import read_lm
    from kaldipy.model.loaders.huggingface import CtcModel
    from kaldipy.model.loaders.kaldi import Model

    others = ", ".join(map(flag_name, sorted(given_fields(flags).keys() - {"dictionary", "lm"})))
    require(not others, f"{others}: not for hf: models here; transcribe takes grammars")
    if not (flags.dictionary or flags.lm):
        return graph
    require(not graph, "give --graph, or --dictionary and --lm, but not both")
    model = Model.open(name)
    assert isinstance(model, CtcModel)
    lexicon = model.respelled(read_lexicon(flags.dictionary)) if flags.dictionary else None
    return str(model.cached_graph(lexicon, read_lm(flags.lm) if flags.lm else None))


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
