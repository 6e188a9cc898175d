"""An online i-vector extractor, from the six files that make one."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from kaldipy.arrays import Array, Doubles, Floats
from kaldipy.errors import FormatError, MismatchError
from kaldipy.feat.context import SpliceOptions
from kaldipy.feat.online_cmvn import OnlineCmvnOptions, read_global_stats
from kaldipy.gmm.model import AmDiagGmm
from kaldipy.io.serial import Reader, read_object
from kaldipy.io.streams import Name, describe
from kaldipy.io.text import read_options
from kaldipy.ivector.online import IvectorAdaptation, IvectorStream
from kaldipy.ivector.options import IvectorFiles, IvectorOptions
from kaldipy.ivector.parameters import Parameters, in_panels
from kaldipy.ivector.subspace import read_subspace
from kaldipy.options import flag_name, require


class IvectorExtractor:
    """Turns raw features, `feature_dim` wide, into i-vectors of `dim`. Threads may share it.

    Args:
        locate: Turns each name in `files` into the one to open. `Path` rules out pipes.
    """

    def __init__(
        self,
        files: IvectorFiles,
        options: IvectorOptions | None = None,
        locate: Callable[[str], Name] = str,
    ) -> None:
        names = {}
        for part, name in asdict(files).items():
            require(bool(name), f"the i-vector extractor needs {flag_name(part)}; name its file")
            names[part] = locate(name)
        self.options = options or IvectorOptions()
        self.splice = read_options(SpliceOptions, names["splice_config"])
        self.cmvn = read_options(OnlineCmvnOptions, names["cmvn_config"])
        self.global_stats: Doubles = read_global_stats(names["global_cmvn_stats"])
        self.feature_dim = self.global_stats.shape[1] - 1
        if max(self.cmvn.skipped, default=-1) >= self.feature_dim:
            raise MismatchError(
                f"{describe(names['cmvn_config'])}: --skip-dims={self.cmvn.skip_dims}, but the "
                f"features have {self.feature_dim} dimensions; correct it"
            )
        lda = self._read_lda(names)
        ubm = read_object(names["diag_ubm"], AmDiagGmm.read_mixture)
        subspace = read_subspace(names["ivector_extractor"])
        num_gaussians, _, lda_dim, _ = subspace.linear.shape
        self.dim = len(subspace.prior_mean)
        if (num_gaussians, lda_dim, len(lda)) != (ubm.num_gaussians, ubm.dim, ubm.dim):
            raise MismatchError(
                f"{describe(names['diag_ubm'])} has {ubm.num_gaussians} Gaussians of {ubm.dim} "
                f"dimensions, {describe(names['ivector_extractor'])} has {num_gaussians} of "
                f"{lda_dim}, and {describe(names['lda_matrix'])} gives {len(lda)} dimensions; "
                "take all three from one extractor"
            )
        self._parameters = Parameters(in_panels(lda), in_panels(ubm.coefficients), *subspace)

    @classmethod
    def open(cls, folder: Name, options: IvectorOptions | None = None) -> "IvectorExtractor":
        """Read a Vosk model's ``ivector/``, or the folder in which Kaldi trained an extractor."""
        splicing = (name for name in ("splice.conf", "splice_opts") if Path(folder, name).exists())
        files = IvectorFiles(
            ivector_extractor="final.ie",
            diag_ubm="final.dubm",
            lda_matrix="final.mat",
            global_cmvn_stats="global_cmvn.stats",
            cmvn_config="online_cmvn.conf",
            splice_config=next(splicing, "splice.conf"),
        )
        return cls(files, options, Path(folder).joinpath)

    def stream(self, adaptation: IvectorAdaptation | None = None) -> IvectorStream:
        """Begin an utterance, from the `adaptation` of the speaker's last one if there was any."""
        return IvectorStream(
            self._parameters, self.options, self.splice, self.cmvn, self.global_stats, adaptation
        )

    def _read_lda(self, names: dict[str, Name]) -> Floats:
        """The transform, with a last column of offsets whether or not the file has one."""
        lda: Array = read_object(names["lda_matrix"], Reader.matrix)
        name, spliced = describe(names["lda_matrix"]), self.feature_dim * self.splice.width
        if lda.shape[1] not in (spliced, spliced + 1):
            raise MismatchError(
                f"{name} has {lda.shape[1]} columns, but {describe(names['splice_config'])} joins "
                f"{self.splice.width} frames and {describe(names['global_cmvn_stats'])} is for "
                f"{self.feature_dim} dimensions; take all three from one extractor"
            )
        if not (np.abs(lda) < 1e15).all():
            raise FormatError(f"{name}: an entry is huge or not a number; the file is corrupt")
        return np.pad(lda, ((0, 0), (0, spliced + 1 - lda.shape[1])))
