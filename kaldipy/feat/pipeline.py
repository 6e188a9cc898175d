"""From a front end's raw features to a model's: CMVN, then deltas or splicing, then a transform.

A model folder describes these steps as Kaldi's scripts do. With ``final.mat``, frames are
spliced by ``splice_opts`` and transformed; without it, they get the deltas of ``delta_opts``.
``sliding_cmvn_opts``, with the flags of apply-cmvn-sliding, takes the place of ``cmvn_opts``.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import FormatError, MismatchError, UsageError, warn
from kaldipy.feat.cmvn import (
    CmvnOptions,
    SlidingCmvnOptions,
    apply_cmvn,
    apply_sliding_cmvn,
    cmvn_stats,
)
from kaldipy.feat.context import (
    DeltaOptions,
    SpliceOptions,
    add_deltas,
    splice_frames,
    transform_features,
)
from kaldipy.feat.map_cmn import MapCmn
from kaldipy.feat.streaming import Chain, ContextStream, FeatureStream
from kaldipy.io.serial import Reader, read_object, write_object
from kaldipy.io.streams import Name, write_text
from kaldipy.io.text import read_flags
from kaldipy.options import format_options, parse_options, require

T = TypeVar("T")

FILES = ("cmvn_opts", "delta_opts", "splice_opts", "final.mat")
_SLIDING = "sliding_cmvn_opts"


@dataclass(frozen=True, eq=False, kw_only=True)
class FeaturePipeline:
    """The steps between raw features and a model. A step that is None is left out.

    `transform` is (output dim, input dim), or has one more column, of offsets. `sliding` takes
    the place of `cmvn`, except in a `stream`, which cannot wait for the frames ahead.

    >>> raw = Mfcc().compute(np.zeros(16000))
    >>> FeaturePipeline.read(ENGLISH).apply(raw, cmvn_stats(raw)).shape
    (98, 40)
    """

    cmvn: CmvnOptions = field(default_factory=CmvnOptions)
    sliding: SlidingCmvnOptions | None = None
    deltas: DeltaOptions | None = None
    splice: SpliceOptions | None = None
    transform: Floats | Doubles | None = None

    def __post_init__(self) -> None:
        require(not (self.deltas and self.splice), "a pipeline adds deltas or splices, not both")

    @classmethod
    def read(cls, folder: Name) -> "FeaturePipeline":
        """Read a model folder. A missing options file means Kaldi's defaults."""
        cmvn_file, delta_file, splice_file, matrix_file = (Path(folder, name) for name in FILES)
        if not Path(folder).is_dir():
            raise UsageError(f"{folder} is not a folder; name the one that holds final.mdl")
        start = cls(cmvn=_read_options(cmvn_file, CmvnOptions))
        if (sliding_file := Path(folder, _SLIDING)).exists():
            start = replace(start, sliding=_read_options(sliding_file, SlidingCmvnOptions))
        if not matrix_file.exists():
            return replace(start, deltas=_read_options(delta_file, DeltaOptions))
        transform = read_object(matrix_file, Reader.matrix)
        if not (transform.size and np.isfinite(transform).all()):
            raise FormatError(f"{matrix_file} is empty or holds NaNs; estimate it again")
        if delta_file.exists() and not splice_file.exists():
            return replace(
                start, deltas=_read_options(delta_file, DeltaOptions), transform=transform
            )
        return replace(start, splice=_read_options(splice_file, SpliceOptions), transform=transform)

    def write(self, folder: Name) -> None:
        """Write into an existing model folder, and remove any other pipeline's files from it."""
        cmvn_file, delta_file, splice_file, matrix_file = (Path(folder, name) for name in FILES)
        transform = self.transform
        require(
            transform is not None or not self.splice, "spliced frames need a transform to be saved"
        )
        _write_options(cmvn_file, self.cmvn)
        _write_options(Path(folder, _SLIDING), self.sliding)
        _write_options(splice_file, self.splice)
        _write_options(
            delta_file, None if self.splice else self.deltas or DeltaOptions(delta_order=0)
        )
        if transform is None:
            matrix_file.unlink(missing_ok=True)
        else:
            write_object(matrix_file, lambda writer: writer.matrix(transform.astype(np.float32)))

    def with_sliding_window(self, num_frames: int) -> "FeaturePipeline":
        """Normalise by a centred window of frames, not by speaker; 0 changes nothing."""
        if not num_frames:
            return self
        require(
            self.cmvn.norm_means and not self.cmvn.skip_dims,
            "--cmn-window cannot go with --norm-means=false or --skip-dims",
        )
        window = SlidingCmvnOptions(
            cmn_window=num_frames, center=True, norm_vars=self.cmvn.norm_vars
        )
        return replace(self, sliding=window)

    def apply(self, raw: Floats, stats: Doubles | None = None) -> Floats:
        """Process (frames, raw dim), normalised by the speaker's CMVN `stats`.

        Pass ``cmvn_stats(raw)`` to normalise by the utterance. Leaving them out does that too, with
        a warning, unless the pipeline has no use for them.
        """
        if self.sliding:
            raw = apply_sliding_cmvn(raw, self.sliding)
        elif len(raw) and self.cmvn.norm_means:
            if stats is None:
                warn(
                    "no CMVN statistics were given, so this utterance is normalised by its own; "
                    "pass the sum of its speaker's, or cmvn_stats(raw) if that is what you mean"
                )
                stats = cmvn_stats(raw)
            raw = apply_cmvn(raw, stats, self.cmvn)
        return self.apply_normalized(raw)

    def apply_normalized(self, normalized: Floats) -> Floats:
        """Take the steps that follow CMVN."""
        expanded = self._expand(normalized)
        return expanded if self.transform is None else transform_features(expanded, self.transform)

    def stream(self, cmn: MapCmn | None = None) -> FeatureStream:
        """Begin an utterance whose raw frames arrive in chunks.

        Pass the same `cmn` for each utterance of a speaker, so that it starts from their mean.
        """
        if self.splice:
            left, right = self.splice.left_context, self.splice.right_context
        else:
            left = right = self.deltas.reach if self.deltas else 0
        stages: list[FeatureStream] = [ContextStream(self._expand, left, right)]
        if self.cmvn.norm_means:
            skipped = self.cmvn.skipped
            cmn = cmn or MapCmn()
            stages.insert(
                0, cmn.stream(norm_vars=self.cmvn.norm_vars, uncentred=skipped, unscaled=skipped)
            )
        if self.transform is not None:
            stages.append(transform_stream(self.transform))
        return Chain(*stages)

    def output_dim(self, raw_dim: int) -> int:
        """The dimension that raw features of `raw_dim` end up with."""
        return int(self.apply_normalized(np.empty((0, raw_dim), np.float32)).shape[1])

    def check(self, raw_dim: int, model_dim: int) -> None:
        """Raise `MismatchError` unless raw features of `raw_dim` suit a model of `model_dim`."""
        self.cmvn.mask(raw_dim)
        if (dim := self.output_dim(raw_dim)) != model_dim:
            raise MismatchError(
                f"features of {raw_dim} dimensions have {dim} after deltas or final.mat, "
                f"but the model needs {model_dim}; give it the raw features that it was trained on"
            )

    def _expand(self, features: Floats) -> Floats:
        raw_dim = features.shape[1]
        if self.deltas:
            features = add_deltas(features, self.deltas)
        elif self.splice:
            features = splice_frames(features, self.splice)
        dim = features.shape[1]
        if self.transform is not None and self.transform.shape[1] not in (dim, dim + 1):
            raise MismatchError(
                f"features of {raw_dim} dimensions have {dim} after splicing or deltas, but the "
                f"model's final.mat takes {self.transform.shape[1]}; give it the raw features "
                "that it was trained on"
            )
        return features


def transform_stream(matrix: Floats | Doubles) -> FeatureStream:
    """`transform_features` as a stage. Each frame is a product of its own, so it rounds alike."""
    return ContextStream(lambda frames: transform_features(frames[:, None], matrix)[:, 0])


def _read_options(path: Path, kind: type[T]) -> T:
    return parse_options(kind, read_flags(path) if path.exists() else {}, str(path))


def _write_options(path: Path, options: object) -> None:
    if options is None:
        path.unlink(missing_ok=True)
    else:
        flags = format_options(options, changed_only=not isinstance(options, SpliceOptions))
        write_text(path, " ".join(f"{flag}={value}" for flag, value in flags.items()) + "\n")
