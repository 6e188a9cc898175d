"""SGMM speaker adaptation: speaker vectors and fMLLR transforms."""

from collections.abc import Callable

from kaldipy.arrays import Array, Floats
from kaldipy.cli._batch import convert_table, optional_table
from kaldipy.cli._framework import command
from kaldipy.cli._statistics import BINARY, by_speaker, log_average
from kaldipy.cli.sgmm._tables import (
    GSELECT,
    RAND_PRUNE,
    SPK_VECS,
    Divider,
    SideTables,
    dividing_posteriors,
    open_inputs,
    open_speakers,
    reading_gposts,
)
from kaldipy.feat.context import transform_features
from kaldipy.io.codecs import MATRIX, POSTERIOR, VECTOR, Codec
from kaldipy.io.serial import Reader, Writer, read_object, write_object
from kaldipy.io.tables import TableLookup, TableWriter
from kaldipy.options import option, require
from kaldipy.sgmm.adaptation import (
    Adapted,
    SgmmFmllrOptions,
    SpeakerStats,
    estimate_sgmm_fmllr,
    estimate_speaker_vector,
)
from kaldipy.sgmm.files import read_sgmm_model, write_sgmm
from kaldipy.sgmm.frames import SgmmFrames
from kaldipy.sgmm.gpost import SGMM_GPOST, SgmmGpost
from kaldipy.sgmm.model import AmSgmm
from kaldipy.sgmm.pretransform import write_pretransform

_SPK2UTT = option("", "Rspecifier of each speaker's utterances. Without it, each is a speaker.")
_MIN_COUNT = option(100.0, "Frames needed before a vector is estimated.")
_FMLLR_PRUNE = 1e-3


@command
def sgmm2_post_to_gpost(
    model: str, features: str, posteriors: str, gposts_out: str, *, tables: SideTables
) -> None:
    """Convert posteriors of transition-ids to those of an SGMM's sub-states and Gaussians.

    The commands whose names end in -gpost can then use them with a related model.
    """
    transitions, sgmm = read_sgmm_model(model)
    with open_inputs(sgmm, tables) as inputs, TableLookup(posteriors, POSTERIOR) as table:

        def divide(key: str, rows: Floats) -> SgmmGpost:
            return SgmmGpost.compute(SgmmFrames(sgmm, rows, *inputs(key)), transitions, table[key])

        convert_table(features, MATRIX, divide, gposts_out, SGMM_GPOST)


@command
def sgmm2_est_spkvecs(
    model: str,
    features: str,
    posteriors: str,
    vectors_out: str,
    *,
    spk2utt: str = _SPK2UTT,
    gselect: str = GSELECT,
    spk_vecs: str = SPK_VECS,
    spkvec_min_count: float = _MIN_COUNT,
    rand_prune: float = RAND_PRUNE,
) -> None:
    """Estimate each speaker's vector from posteriors of transition-ids.

    Earlier vectors, given as --spk-vecs, sharpen the division among the Gaussians.

        sgmm2-est-spkvecs --spk2utt=ark:spk2utt final.mdl ark:feats.ark ark:1.post ark:vecs.ark
    """
    transitions, sgmm = read_sgmm_model(model)
    with dividing_posteriors(transitions, sgmm, posteriors, gselect, rand_prune) as divide:
        _write_vectors(sgmm, divide, features, spk2utt, spk_vecs, spkvec_min_count, vectors_out)


@command
def sgmm2_est_spkvecs_gpost(
    model: str,
    features: str,
    gposts: str,
    vectors_out: str,
    *,
    spk2utt: str = _SPK2UTT,
    spkvec_min_count: float = _MIN_COUNT,
    rand_prune: float = RAND_PRUNE,
) -> None:
    """Estimate each speaker's vector from the output of sgmm2-post-to-gpost."""
    transitions, sgmm = read_sgmm_model(model)
    with reading_gposts(transitions, sgmm, gposts, rand_prune) as divide:
        _write_vectors(sgmm, divide, features, spk2utt, "", spkvec_min_count, vectors_out)


@command
def sgmm2_est_fmllr(
    model: str,
    features: str,
    posteriors: str,
    transforms_out: str,
    *,
    spk2utt: str = _SPK2UTT,
    gselect: str = GSELECT,
    spk_vecs: str = SPK_VECS,
    input_fmllr: str = option("", "Rspecifier of earlier transforms of FEATURES, to improve on."),
    options: SgmmFmllrOptions,
) -> None:
    """Estimate each speaker's fMLLR transform for an SGMM.

    Apply the result with transform-feats.

        sgmm2-est-fmllr --spk2utt=ark:spk2utt --spk-vecs=ark:vecs.ark final.mdl ark:feats.ark \\
          ark:1.post ark:trans.ark
    """
    transitions, sgmm = read_sgmm_model(model)
    with (
        dividing_posteriors(transitions, sgmm, posteriors, gselect, _FMLLR_PRUNE) as divide,
        open_speakers(sgmm, spk_vecs) as speakers,
        optional_table(input_fmllr, MATRIX) as earlier,
    ):

        def gather(name: str, key: str, rows: Floats) -> SpeakerStats:
            start = earlier(name)
            adapted = rows if start is None else transform_features(rows, start)
            return SpeakerStats.gather(sgmm, rows, divide(key, adapted, speakers(name)).shares)

        def estimate(name: str, stats: SpeakerStats) -> Adapted:
            vector = speakers(name).vector
            return estimate_sgmm_fmllr(sgmm, stats, vector, options, start=earlier(name), name=name)

        _write_estimates(gather, estimate, features, spk2utt, transforms_out, MATRIX)


@command
def sgmm2_comp_prexform(
    model: str, occupancy: str, model_out: str, *, binary: bool = BINARY
) -> None:
    """Append the pre-transform that Kaldi's sgmm2-est-fmllr needs; ours does without it."""
    (transitions, sgmm), counts = read_sgmm_model(model), read_object(occupancy, Reader.vector)

    def write(writer: Writer) -> None:
        write_sgmm(writer, transitions, sgmm)
        write_pretransform(writer, sgmm, counts)

    write_object(model_out, write, binary=binary)


def _write_vectors(
    model: AmSgmm,
    divide: Divider,
    features: str,
    spk2utt: str,
    earlier: str,
    min_count: float,
    output: str,
) -> None:
    require(model.speaker_dim > 0, "the model has no speaker subspace; train one that has")
    with open_speakers(model, earlier) as speakers:

        def gather(name: str, key: str, rows: Floats) -> SpeakerStats:
            divided = divide(key, rows, speakers(name))
            return SpeakerStats.gather(model, divided.frames.features, divided.shares)

        def estimate(name: str, stats: SpeakerStats) -> Adapted:
            return estimate_speaker_vector(model, stats, min_count, name=name)

        _write_estimates(gather, estimate, features, spk2utt, output, VECTOR)


def _write_estimates(
    gather: Callable[[str, str, Floats], SpeakerStats],
    estimate: Callable[[str, SpeakerStats], Adapted],
    features: str,
    spk2utt: str,
    output: str,
    codec: Codec[Array],
) -> None:
    gain = count = 0.0
    with TableWriter(output, codec) as writer:
        for name, parts in by_speaker(gather, features, spk2utt):
            stats = sum(parts, next(parts))
            value, own_gain = estimate(name, stats)
            writer.write(name, value)
            gain, count = gain + own_gain, count + stats.count
    log_average("Overall auxf impr per frame is", gain, count)
