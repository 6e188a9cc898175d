"""Utterances as Julius takes them: audio, HTK parameter files, or scores computed elsewhere."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias

from kaldipy.arrays import Floats
from kaldipy.cli._batch import Batch
from kaldipy.cli._given import refuse_idle_htk_flags
from kaldipy.cli._recordings import Recording, recordings
from kaldipy.errors import UsageError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.frontend import FrontEnd
from kaldipy.feat.htk_options import HtkOptions
from kaldipy.io.audio import collect, convert
from kaldipy.io.codecs import MATRIX
from kaldipy.io.htk import ParameterKind, read_htk
from kaldipy.io.specifiers import is_specifier
from kaldipy.options import require

Load: TypeAlias = Callable[[], Floats]
"""Reads or computes one utterance's frames when it is called, so that threads do the work."""


def utterances(
    inputs: Sequence[str],
    form: Literal["audio", "features", "outprob"],
    batch: Batch,
    front_end: FrontEndConfig | None,
) -> Iterator[tuple[str, Load]]:
    """Take one table, or files keyed by their stems. HTK files are cut down to the model's kind."""
    require(bool(inputs), "name the input files, or a table such as scp:wav.scp")
    is_table = is_specifier(inputs[0])
    require(len(inputs) == 1 or not any(map(is_specifier, inputs)), "give one table, or files")
    htk = front_end.options if front_end and isinstance(front_end.options, HtkOptions) else None
    if form == "audio":
        if front_end is None:
            raise UsageError("the model does not name its front end; use --input=features")
        if htk:
            refuse_idle_htk_flags(htk, streaming=False)
        built = front_end.build()
        found = recordings(inputs, batch)
        return ((key, partial(_compute, built, key, recording)) for key, recording in found)
    if is_table:
        return ((key, frames.view) for key, frames in batch.read(inputs[0], MATRIX))
    kind = htk.kind if htk and form == "features" else None
    return (("_".join(Path(path).stem.split()), partial(_read, path, kind)) for path in inputs)


def _compute(front_end: FrontEnd, key: str, recording: Recording) -> Floats:
    with recording() as source:
        audio = collect(convert(source, sample_rate=front_end.sample_rate))
    return front_end.compute(audio.samples, key=key)


def _read(path: str, kind: ParameterKind | None) -> Floats:
    """USER says nothing of what the columns are, so they are taken as they come."""
    features = read_htk(path)
    if kind is None or "USER" in (kind.base, features.kind.base):
        return features.frames
    return features.select(kind).frames
