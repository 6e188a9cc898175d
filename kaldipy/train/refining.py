"""Shared code of the SGMM and full-covariance stages, which keep their source's tree."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from kaldipy.arrays import Array, Floats
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.gmm.files import read_model, write_model
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.io.serial import Reader, read_object
from kaldipy.train.experiment import System, write_support
from kaldipy.train.session import Session
from kaldipy.train.shard import Shard
from kaldipy.tree.context import ContextDependency

M = TypeVar("M")


@dataclass(frozen=True, eq=False, kw_only=True)
class RefinedSystem(System[M]):
    """A system that keeps its source's tree and transitions, and so its decoding graphs.

    It keeps the source's mixtures too, which make the cheap first passes of decoding.

    Attributes:
        gmm: The source's model, in ``gmm.mdl``.
        unadapted_gmm: Its alignment model, in ``gmm.alimdl``. If there is one, `model` is for
            features after each speaker's fMLLR transform.
    """

    gmm: AmDiagGmm
    unadapted_gmm: AmDiagGmm | None

    def with_model(self, model: Any) -> RefinedSystem[Any]:
        """Return the system with a model of any kind."""
        return replace(self, model=model)

    def write_support(self, folder: Path) -> None:
        """Write all but the model itself."""
        write_support(self, folder)
        write_model(folder / "gmm.mdl", self.transitions, self.gmm)
        if self.unadapted_gmm is not None:
            write_model(folder / "gmm.alimdl", self.transitions, self.unadapted_gmm)

    def parts(self) -> dict[str, Any]:
        """The fields by name, for making a subclass."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def read_refined(folder: Path, model: M) -> RefinedSystem[M]:
    """Read what `RefinedSystem.write_support` wrote."""
    transitions, gmm = read_model(folder / "gmm.mdl")
    alimdl = folder / "gmm.alimdl"
    return RefinedSystem(
        tree=read_object(folder / "tree", ContextDependency.read),
        transitions=transitions,
        model=model,
        pipeline=FeaturePipeline.read(folder),
        occupancy=read_object(folder / "final.occs", Reader.vector),
        gmm=gmm,
        unadapted_gmm=read_model(alimdl)[1] if alimdl.exists() else None,
    )


def start_refining(session: Session) -> RefinedSystem[AmDiagGmm]:
    """Give the shards the source's alignments and features, adapted only if it was trained so."""
    source = session.start_from_source()
    if source.alignment_model is None and session.is_adapted():
        session.use_features(source.pipeline)
    return RefinedSystem(
        tree=source.tree,
        transitions=source.transitions,
        model=source.model,
        pipeline=source.pipeline,
        occupancy=session.total(_occupancy, source.model.num_pdfs).astype(np.float32),
        gmm=source.model,
        unadapted_gmm=source.alignment_model,
    )


def silence_factors(session: Session, system: System[Any], offsets: Array, boost: float) -> Floats:
    """For weights that `offsets` divide among the pdfs: `boost` in optional silence, else 1."""
    factors = np.ones(len(offsets) - 1, np.float32)
    factors[system.transitions.pdfs_of_phones(session.lang.optional_silence)] = boost
    return np.repeat(factors, np.diff(offsets))


def _occupancy(shard: Shard, num_pdfs: int) -> Array:
    return np.bincount(shard.posteriors.pdfs, minlength=num_pdfs)
