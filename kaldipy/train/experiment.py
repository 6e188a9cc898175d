"""Kaldi experiment folders: reading and writing the system, and digests of its inputs."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError, MismatchError, UsageError
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.gmm.files import read_model, write_model
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.io.streams import write_text
from kaldipy.io.text import read_flags, read_lines, read_text
from kaldipy.options import format_options, parse_options
from kaldipy.tree.context import ContextDependency

M = TypeVar("M")

STAMP, FAILURES = "training.stamp", "failed.txt"
_VERSION = 1
_MAX_JOBS = 100_000
_PRODUCTS = re.compile(
    r"final\.(mdl|alimdl|occs|mat|ubm|lvtln|et)|gmm\.(mdl|alimdl)|full\.mat|tree"
    r"|(cmvn|sliding_cmvn|splice|delta)_opts|num_jobs|ali\.\d+\.gz|(trans|vecs)\.\d+"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class System(Generic[M]):
    """An acoustic model of any kind, with all that is needed to align with it.

    Attributes:
        occupancy: Each pdf's frame count, if known.
        alignment_model: The same Gaussians for unadapted features, if `model` is speaker-adapted.
        full_lda: The square LDA transform whose first rows went into the pipeline.
    """

    tree: ContextDependency
    transitions: TransitionModel
    model: M
    pipeline: FeaturePipeline
    occupancy: Floats | None = None
    alignment_model: AmDiagGmm | None = None
    full_lda: Floats | None = None


@dataclass(frozen=True)
class Stamp:
    """Digests that tell whether a folder is current.

    Attributes:
        data: Of the features, transcripts and lexicon that its alignments belong to.
        inputs: Of those, the options, the lang folder and the source folder.
        products: Of its own files, as they were written.
        iteration: The last one that was finished.
    """

    data: str = ""
    inputs: str = ""
    products: str = ""
    iteration: int = 0
    version: int = _VERSION

    @classmethod
    def read(cls, folder: Path) -> Stamp | None:
        """Read a folder's stamp. One that is damaged, or of another version, matches nothing."""
        if not (folder / STAMP).exists():
            return None
        try:
            stamp = parse_options(cls, read_flags(folder / STAMP), STAMP)
        except (FormatError, UsageError):
            return cls()
        return stamp if stamp.version == _VERSION else cls()

    def write(self, folder: Path) -> None:
        """Write what `read` reads."""
        flags = format_options(self)
        write_text(folder / STAMP, "".join(f"{flag}={text}\n" for flag, text in flags.items()))


def read_gmm_system(folder: Path) -> System[AmDiagGmm]:
    """Read a Kaldi experiment folder."""
    pipeline = FeaturePipeline.read(folder)
    transitions, gmm = read_model(folder / "final.mdl")
    tree = read_object(folder / "tree", ContextDependency.read)
    if tree.num_pdfs != gmm.num_pdfs:
        raise MismatchError(
            f"{folder}: the tree has {tree.num_pdfs} leaves but final.mdl has {gmm.num_pdfs} "
            "pdfs; they come from different runs"
        )
    occs, alimdl, full = (folder / name for name in ("final.occs", "final.alimdl", "full.mat"))
    return System(
        tree=tree,
        transitions=transitions,
        model=gmm,
        pipeline=pipeline,
        occupancy=read_object(occs, Reader.vector) if occs.exists() else None,
        alignment_model=read_model(alimdl)[1] if alimdl.exists() else None,
        full_lda=read_object(full, Reader.matrix) if full.exists() else None,
    )


def write_gmm_system(system: System[AmDiagGmm], folder: Path) -> None:
    """Write what `read_gmm_system` reads."""
    write_model(folder / "final.mdl", system.transitions, system.model)
    write_support(system, folder)


def write_support(system: System[M], folder: Path) -> None:
    """Write all of a system but `final.mdl`."""
    system.pipeline.write(folder)
    write_object(folder / "tree", system.tree.write)
    if system.alignment_model is not None:
        write_model(folder / "final.alimdl", system.transitions, system.alignment_model)
    if (occupancy := system.occupancy) is not None:
        counts = occupancy.astype(np.float32)
        write_object(folder / "final.occs", lambda writer: writer.vector(counts), binary=False)
    if (full_lda := system.full_lda) is not None:
        write_object(folder / "full.mat", lambda writer: writer.matrix(full_lda))


def read_num_jobs(folder: Path) -> int:
    """The number of parts that a folder's alignments are in; 0 if it does not say."""
    if not (path := folder / "num_jobs").exists():
        return 0
    text = read_text(path).strip()
    if not (text.isdecimal() and len(text) < 9 and int(text) <= _MAX_JOBS):
        raise FormatError(f"{path} should hold the number of ali.N.gz files, at most {_MAX_JOBS}")
    return int(text)


def read_failures(folder: Path) -> dict[str, str]:
    """Read `failed.txt`: an utterance and a reason on each line."""
    lines = read_lines(folder / FAILURES) if (folder / FAILURES).exists() else ()
    return {key: reason for key, _, reason in (line.text.partition(" ") for line in lines)}


def write_failures(failures: Mapping[str, str], folder: Path) -> None:
    """Write what `read_failures` reads."""
    write_text(folder / FAILURES, "".join(f"{key} {failures[key]}\n" for key in sorted(failures)))


def products(folder: Path) -> list[Path]:
    """The files of a folder that some stage writes and a later one reads."""
    return sorted(path for path in folder.iterdir() if _PRODUCTS.fullmatch(path.name))


def digest(parts: Iterable[str | Path]) -> str:
    """A digest of texts, and of the names and contents of files."""
    total = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        if isinstance(part, Path) and part.is_file():
            with part.open("rb") as file:
                total.update(hashlib.file_digest(file, "sha1").digest())
        name = part.name if isinstance(part, Path) else part
        total.update(name.encode(errors="replace") + b"\0")
    return total.hexdigest()
