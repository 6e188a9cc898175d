"""Kaldi's ``sgmm2`` model file: a transition model, then the SGMM."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from kaldipy.arrays import Array
from kaldipy.errors import FormatError, KaldipyError
from kaldipy.gmm.full import FullGmm, check_num_pdfs, stacked
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import Reader, Writer, read_object, write_object
from kaldipy.io.streams import Name
from kaldipy.sgmm.model import AmSgmm

_REQUIRED = ("<FULL_UBM>", "<SigmaInv>", "<M>", "<w>", "<v>", "<c>")


def read_sgmm_model(name: Name) -> tuple[TransitionModel, AmSgmm]:
    """Read a model file, text or binary."""

    def read(reader: Reader) -> tuple[TransitionModel, AmSgmm]:
        transitions, model = TransitionModel.read(reader), _read_sgmm(reader)
        check_num_pdfs(reader.source, transitions, model.num_pdfs)
        return transitions, model

    return read_object(name, read)


def write_sgmm_model(
    name: Name, transitions: TransitionModel, model: AmSgmm, *, binary: bool = True
) -> None:
    """Write a model file that Kaldi reads."""
    write_object(name, lambda writer: write_sgmm(writer, transitions, model), binary=binary)


def write_sgmm(writer: Writer, transitions: TransitionModel, model: AmSgmm) -> None:
    """Write all but the normalizers: they would triple the size, and readers work them out."""
    transitions.write(writer)
    writer.token("<SGMM>")
    writer.text("\n")
    sizes = {
        "<NUMSTATES>": model.num_pdfs,
        "<DIMENSION>": model.dim,
        "<NUMGAUSS>": model.num_gaussians,
    }
    write_sizes(writer, sizes)
    writer.token("<DIAG_UBM>")
    model.ubm.diagonal.write_mixture(writer)
    writer.token("<FULL_UBM>")
    model.ubm.write(writer)
    write_section(writer, "<SigmaInv>", Writer.symmetric, model.precisions)
    write_section(writer, "<M>", Writer.matrix, model.mean_projections)
    if model.speaker_dim:
        write_section(writer, "<N>", Writer.matrix, model.speaker_projections)
    write_section(writer, "<w>", Writer.matrix, [model.weight_projections])
    boosts = model.speaker_weight_projections
    write_section(writer, "<u>", Writer.matrix, [np.empty((0, 0)) if boosts is None else boosts])
    writer.token("<PDF2GROUP>")
    writer.int_vector(model.groups)
    write_section(writer, "<v>", Writer.matrix, np.split(model.vectors, model.offsets[1:-1]))
    weights = np.split(model.substate_weights, model.term_offsets[1:-1])
    write_section(writer, "<c>", Writer.vector, weights)
    writer.token("</SGMM>")


def read_sizes(reader: Reader, *tokens: str) -> list[int]:
    """Read a count after each of these tokens."""
    sizes = []
    for token in tokens:
        reader.expect(token)
        sizes.append(reader.size())
    return sizes


def write_sizes(writer: Writer, sizes: dict[str, int]) -> None:
    """Write what `read_sizes` reads."""
    for token, size in sizes.items():
        writer.token(token)
        writer.int32(size)
    writer.text("\n")


def write_section(
    writer: Writer, token: str, write: Callable[[Writer, Array], None], arrays: Iterable[Array]
) -> None:
    """Write a token, then arrays in single precision."""
    writer.token(token)
    for array in arrays:
        write(writer, array.astype(np.float32, copy=False))


def _read_sgmm(reader: Reader) -> AmSgmm:
    reader.expect("<SGMM>")
    num_pdfs, dim, size = read_sizes(reader, "<NUMSTATES>", "<DIMENSION>", "<NUMGAUSS>")
    parts = _read_parts(reader, num_pdfs, size)
    if missing := [token for token in _REQUIRED if token not in parts or not num_pdfs]:
        raise reader.error(f"the SGMM has no {', '.join(missing)}; write it with all its parts")
    vectors, weights = parts["<v>"], parts["<c>"]
    if (
        parts["<FULL_UBM>"].means_invcovars.shape != (size, dim)
        or len({v.shape[1] for v in vectors}) > 1
    ):
        raise reader.error("the UBM or the vectors have the wrong size; the file is corrupt")
    boosts = parts.get("<u>")
    try:
        model = AmSgmm(
            ubm=parts["<FULL_UBM>"],
            precisions=parts["<SigmaInv>"],
            mean_projections=parts["<M>"],
            weight_projections=parts["<w>"],
            speaker_projections=parts.get("<N>", np.empty((size, dim, 0))),
            speaker_weight_projections=boosts if boosts is not None and boosts.size else None,
            vectors=np.vstack(vectors),
            offsets=np.cumsum([0, *map(len, vectors)], dtype=np.int32),
            groups=parts.get("<PDF2GROUP>", np.arange(len(weights), dtype=np.int32)),
            substate_weights=np.concatenate(weights),
        )
    except KaldipyError as error:
        raise FormatError(f"{reader.source}: {error}; the file is corrupt") from None
    if np.diff(model.term_offsets).tolist() != list(map(len, weights)):
        raise reader.error("a pdf has not one weight for each sub-state; the file is corrupt")
    return model


def _read_parts(reader: Reader, num_pdfs: int, size: int) -> dict[str, Any]:
    """Read the sections up to the end mark, in any order, by their tokens."""
    parts: dict[str, Any] = {}

    def by_gaussian(read: Callable[[], Array]) -> Array:
        return stacked(reader, [read() for _ in range(size)])

    def by_group() -> list[Array]:
        groups = parts.get("<PDF2GROUP>")
        count = num_pdfs if groups is None else int(groups.max(initial=0)) + 1
        return [reader.matrix() for _ in range(count)]

    readers: dict[str, Callable[[], Any]] = {
        "<DIAG_UBM>": lambda: AmDiagGmm.read_mixture(reader),  # it follows from the full one
        "<FULL_UBM>": lambda: FullGmm.read(reader),
        "<SigmaInv>": lambda: by_gaussian(reader.symmetric),
        "<M>": lambda: by_gaussian(reader.matrix),
        "<N>": lambda: by_gaussian(reader.matrix),
        "<w>": reader.matrix,
        "<u>": reader.matrix,
        "<PDF2GROUP>": reader.int_vector,
        "<v>": by_group,
        "<c>": lambda: [reader.vector() for _ in range(num_pdfs)],
        "<n>": by_group,
    }
    while (token := reader.one_of(*readers, "</SGMM>")) in readers:
        parts[token] = readers[token]()
    return parts
