"""Read and write HTK and Julius models and HMM lists. A file's form is told by its first bytes."""

from collections.abc import Iterable, Mapping

from kaldipy.errors import FormatError, MismatchError, UsageError
from kaldipy.io.streams import Name, decompressed, describe, open_input, open_output
from kaldipy.model.htk import _binhmm, _hmmlist
from kaldipy.model.htk._formatting import format_hmmdefs
from kaldipy.model.htk._hmmdefs import parse_hmmdefs
from kaldipy.model.htk.model import HmmSet

_FOREIGN = {
    (b"version https://git-lfs",): "a Git LFS pointer; fetch the real file with git lfs pull",
    (b"/annex/objects/",): "a git-annex pointer; fetch the real file with git annex get",
    (b"<!DOCTYPE", b"<!doctype", b"<html"): "a web page; download the raw file",
    (b"PK\3\4",): "a zip archive; unpack it",
    (b"RIFF", b"fLaC", b"OggS", b"NIST_1A"): "audio; check the order of the files",
    (b"\0B<", b"<TransitionModel>"): "a Kaldi model; give its folder as --model",
    (b"julius_bingram", b"\\data\\"): "an N-gram; give it as the language model",
}
_MODEL_STARTS = (b"~o", b"~h", _binhmm.MAGIC)


def read_hmms(*names: Name) -> HmmSet:
    """Read HTK definition files, macros first, or one binary HMM. They may be compressed."""
    files = [(describe(name), _read(name, "an HMM definition")) for name in names]
    for source, data in files:
        if data.startswith(_hmmlist.MAGIC):
            raise FormatError(f"{source} is not an HMM definition; is it a binary HMM list?")
        if data.startswith(_binhmm.MAGIC):
            if len(files) > 1:
                raise UsageError(f"{source} is a binary HMM, which is complete; give it alone")
            return _binhmm.parse_binhmm(data, source)
    return parse_hmmdefs(files)


def write_hmms(name: Name, model: HmmSet, *, binary: bool = False) -> None:
    """Write HTK's text form, or Julius's binary HMM, which keeps the `embedded` options."""
    lines = (f"{line}\n".encode() for line in format_hmmdefs(model))
    _write(name, _binhmm.format_binhmm(model) if binary else lines)


def read_hmm_list(name: Name, model: HmmSet) -> dict[str, str]:
    """Read an HMMList, text or binary: the name in `model.hmms` for each logical name."""
    source, data = describe(name), _read(name, "an HMM list")
    if data.startswith(_MODEL_STARTS):
        raise FormatError(f"{source} defines HMMs; give the list of their names (tiedlist) here")
    if not (names := _hmmlist.parse_hmm_list(data, source)):
        raise FormatError(f"{source} lists no HMM; check the path")
    if missing := [p for p in dict.fromkeys(names.values()) if p not in model.hmms]:
        raise MismatchError(
            f"{source} names {len(missing)} HMMs that {model.source} lacks, such as "
            f"{', '.join(repr(name[:40]) for name in missing[:5])}; use the model's own list"
        )
    return names


def write_binary_hmm_list(name: Name, names: Mapping[str, str], model: HmmSet) -> None:
    """Write Julius's binary HMM list, which suits only this model."""
    _write(name, _hmmlist.format_binary_list(names, model))


def _read(name: Name, wanted: str) -> bytes:
    with open_input(name) as stream:
        data = decompressed(stream, describe(name)).read()
    for starts, what in _FOREIGN.items():
        if data[:64].lstrip().startswith(starts):
            raise FormatError(f"{describe(name)} is not {wanted} but {what}")
    return data


def _write(name: Name, pieces: Iterable[bytes]) -> None:
    with open_output(name) as stream:
        for piece in pieces:
            stream.write(piece)
