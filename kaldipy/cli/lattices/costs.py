"""Copy, scale and prune lattices, and measure their depth."""

import logging

from kaldipy.cli._batch import Batch, convert_table
from kaldipy.cli._framework import command
from kaldipy.cli._lattices import Form, Scales
from kaldipy.io.codecs import FLOAT, INT_VECTOR
from kaldipy.io.tables import TableWriter
from kaldipy.io.text import read_lines
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.costs import add_word_penalty, scale_costs
from kaldipy.lattice.files import LATTICE
from kaldipy.lattice.pruning import depth_per_frame, prune
from kaldipy.options import option, require

_log = logging.getLogger(__name__)


@command
def lattice_copy(
    lattices: str = "ark:-",
    output: str = "ark:-",
    *,
    form: Form,
    include: str = option("", "Copy only the keys that begin the lines of this file."),
    exclude: str = option("", "Copy all but the keys that begin the lines of this file."),
    ignore_missing: bool = option(False, "Succeed even if no lattice is copied."),
) -> None:
    """Copy lattices, between text and binary or between compact and state-level.

    lattice-copy "ark:gunzip -c lat.1.gz |" ark,t:-
    """
    require(not (include and exclude), "give --include or --exclude, not both")
    listed = (
        {line.fields[0] for line in read_lines(include or exclude)} if include or exclude else ()
    )
    batch = Batch()
    entries = batch.read(lattices, form.codec)
    wanted = (entry for entry in entries if (entry[0] in listed) == bool(include))
    with TableWriter(output, form.codec) as writer:
        for key, lattice in batch.count(wanted):
            writer.write(key, lattice)
        if not ignore_missing:
            batch.finish()


@command
def lattice_scale(
    lattices: str = "ark:-",
    output: str = "ark:-",
    *,
    scales: Scales,
    acoustic2lm_scale: float = option(0.0, "Add this much of each acoustic cost to the graph's."),
    lm2acoustic_scale: float = option(0.0, "Add this much of each graph cost to the acoustic."),
    form: Form,
) -> None:
    """Multiply the costs that lattices store. Later commands do not scale them again.

    lattice-scale --inv-acoustic-scale=12 ark:lat.ark ark:-
    """

    def scale(_: str, lattice: Lattice) -> Lattice:
        weights = scales.of(lattice)
        return scale_costs(
            lattice,
            acoustic_scale=weights.acoustic_scale,
            lm_scale=weights.lm_scale,
            acoustic_to_lm=acoustic2lm_scale,
            lm_to_acoustic=lm2acoustic_scale,
        )

    convert_table(lattices, form.codec, scale, output, form.codec)


@command
def lattice_add_penalty(
    lattices: str = "ark:-",
    output: str = "ark:-",
    *,
    word_ins_penalty: float | None = option(
        None, "Cost of each word; more gives fewer words. Default: what decode used, or else 0."
    ),
) -> None:
    """Add a penalty to the graph cost of every word."""
    convert_table(
        lattices, LATTICE, lambda _, lat: add_word_penalty(lat, word_ins_penalty), output, LATTICE
    )


@command
def lattice_prune(
    lattices: str = "ark:-",
    output: str = "ark:-",
    *,
    beam: float = option(10.0, "Keep the arcs on paths within this scaled cost of the best."),
    scales: Scales,
) -> None:
    """Drop the unlikely arcs of lattices. The stored costs stay as they are.

    lattice-prune --acoustic-scale=0.1 --beam=4 ark:lat.ark ark:pruned.ark
    """
    require(beam >= 0, f"--beam is {beam}; give 0 or more")
    convert_table(
        lattices, LATTICE, lambda _, lat: prune(lat, beam, scales.of(lat)), output, LATTICE
    )


@command
def lattice_depth(lattices: str = "ark:-", depths: str = "") -> None:
    """Measure how many arcs cross a frame on average, and log the overall figure."""
    batch, crossings, frames = Batch(), 0, 0
    with TableWriter(depths, FLOAT) as writer:
        for key, lattice in batch.count(batch.read(lattices, LATTICE)):
            size, length = len(lattice.transition_ids), lattice.num_frames
            writer.write(key, size / length if length else 1.0)
            crossings, frames = crossings + size, frames + length
        batch.finish()
    _log.info("Overall density is %g over %d frames.", crossings / max(frames, 1), frames)


@command
def lattice_depth_per_frame(lattices: str, depths: str, copies: str = "") -> None:
    """Write how many arcs cross each frame, and optionally pass the lattices on to COPIES."""
    batch = Batch()
    with TableWriter(depths, INT_VECTOR) as writer, TableWriter(copies, LATTICE) as copier:
        for key, lattice in batch.count(batch.read(lattices, LATTICE)):
            writer.write(key, depth_per_frame(lattice))
            copier.write(key, lattice)
        batch.finish()
