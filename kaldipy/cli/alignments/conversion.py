"""Convert alignments: to another model, or to phones, pdf-ids and times."""

import numpy as np

from kaldipy.arrays import Ints
from kaldipy.cli._batch import convert_table, convert_to_text, write_only
from kaldipy.cli._framework import command
from kaldipy.cli._phones import read_phone_map
from kaldipy.hmm.alignment import checked_ids, split_phones
from kaldipy.hmm.convert import AlignmentConverter, ConvertOptions
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.codecs import INT_VECTOR
from kaldipy.io.serial import Writer, read_object
from kaldipy.options import option, require
from kaldipy.tree.context import ContextDependency


@command
def convert_ali(
    old_model: str,
    new_model: str,
    new_tree: str,
    alignments: str,
    alignments_out: str,
    *,
    options: ConvertOptions,
    phone_map: str = option("", "File of old and new phone-ids, if the phone sets differ."),
) -> None:
    """Convert alignments to the transition-ids of another model.

    convert-ali mono/final.mdl tri/1.mdl tri/tree ark:mono/ali.1.gz ark:tri/ali.ark
    """
    old, new = (read_object(name, TransitionModel.read) for name in (old_model, new_model))
    tree = read_object(new_tree, ContextDependency.read)
    convert = AlignmentConverter(old, new, tree, options, read_phone_map(phone_map)).convert
    convert_table(alignments, INT_VECTOR, lambda _, ids: convert(ids), alignments_out, INT_VECTOR)


@command
def ali_to_pdf(model: str, alignments: str, output: str) -> None:
    """Give the pdf-id of each frame of alignments."""
    transitions = read_object(model, TransitionModel.read)

    def pdfs(_: str, ids: Ints) -> Ints:
        return transitions.pdf[checked_ids(transitions, ids)]

    convert_table(alignments, INT_VECTOR, pdfs, output, INT_VECTOR)


@command
def ali_to_phones(
    model: str,
    alignments: str,
    output: str,
    *,
    per_frame: bool = option(False, "Give the phone of every frame, not each phone once."),
    write_lengths: bool = option(False, "Give each phone with its number of frames."),
    ctm_output: bool = option(False, "Write a CTM file, with times; OUTPUT is then a file name."),
    frame_shift: float = option(0.01, "Seconds from one frame to the next, for --ctm-output."),
) -> None:
    """Give the phone-ids of alignments.

    ali-to-phones --ctm-output final.mdl ark:ali.1.gz -
    """
    require(
        per_frame + write_lengths + ctm_output <= 1,
        "choose one of --per-frame, --write-lengths and --ctm-output",
    )
    transitions = read_object(model, TransitionModel.read)

    def phones(_: str, ids: Ints) -> Ints:
        found = split_phones(transitions, ids)
        if write_lengths:
            return np.column_stack([found.phones, found.lengths])
        return np.repeat(found.phones, found.lengths) if per_frame else found.phones

    if ctm_output:
        _write_ctm(transitions, alignments, output, frame_shift)
    else:
        codec = _INT_PAIRS if write_lengths else INT_VECTOR
        convert_table(alignments, INT_VECTOR, phones, output, codec)


def _write_ctm(model: TransitionModel, alignments: str, output: str, frame_shift: float) -> None:
    digits = 2 if frame_shift == round(frame_shift, 2) else 3

    def lines(key: str, ids: Ints) -> str:
        phones, starts, lengths, _ = split_phones(model, ids)
        rows = zip(starts * frame_shift, lengths * frame_shift, phones, strict=True)
        return "".join(f"{key} 1 {at:.{digits}f} {span:.{digits}f} {p}\n" for at, span, p in rows)

    convert_to_text(alignments, INT_VECTOR, lines, output)


def _write_pairs(writer: Writer, pairs: Ints) -> None:
    if writer.binary:
        for number in [len(pairs), *pairs.ravel().tolist()]:
            writer.int32(number)
    else:
        writer.text("; ".join(f"{first} {second} " for first, second in pairs.tolist()) + "\n")


_INT_PAIRS = write_only("integer pairs", _write_pairs)
