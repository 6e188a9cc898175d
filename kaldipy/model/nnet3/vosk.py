"""Vosk's model folders, in its present layout and in the older, flat one."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from kaldipy.arrays import Doubles
from kaldipy.errors import FormatError, UsageError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.online_cmvn import OnlineCmvnOptions, read_global_stats
from kaldipy.graph.lookahead_files import DISAMBIG, GRAMMAR, HCL, HCLG
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object
from kaldipy.io.text import read_flags
from kaldipy.ivector.extractor import IvectorExtractor
from kaldipy.ivector.options import IvectorOptions
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.nnet3.model import Nnet3Model, has_chain_topology
from kaldipy.model.nnet3.options import DecoderConf, LoopedOptions, parse_conf

_log = logging.getLogger(__name__)

_UNSAID = DecodeOptions(16.0, 10.0, 2**31 - 1, 0.1, 0.0, 200)  # what a model.conf leaves out
_CHAIN_CONF = {"--acoustic-scale": "1", "--frame-subsampling-factor": "3"}
_FLAT_CONF = {
    "--beam": "13",
    "--lattice-beam": "6",
    "--max-active": "7000",
    **_CHAIN_CONF,
    "--endpoint.silence-phones": "1:2:3:4:5:6:7:8:9:10",
}
_IVECTORS = IvectorOptions(max_count=100)


@dataclass(frozen=True)
class VoskModel(Nnet3Model):
    """A folder with ``am/``, ``conf/`` and ``graph/``."""

    layout: ClassVar[str] = "Vosk model"

    def _part(self, subfolder: str) -> Path:
        return self.folder / subfolder

    def _needed(self, subfolder: str, *names: str) -> Path:
        """Return the first of these files that there is."""
        for name in names:
            if (path := self._part(subfolder) / name).is_file():
                return path
        raise UsageError(
            f"{self._part(subfolder)} has no {' or '.join(names)}, which a Vosk model needs; "
            "download or unpack the model again"
        )

    @property
    def network_file(self) -> Path:
        return self._needed("am", "final.mdl")

    @cached_property
    def _conf(self) -> DecoderConf:
        path = self._needed("conf", "model.conf")
        flags = read_flags(path)
        unsaid = [flag for flag in _CHAIN_CONF if flag not in flags]
        if unsaid and has_chain_topology(read_object(self.network_file, TransitionModel.read)):
            lines = " and ".join(f"{flag}={_CHAIN_CONF[flag]}" for flag in unsaid)
            _log.warning("%s is for a chain model, which needs %s; add that.", path, lines)
        return parse_conf(DecoderConf, flags, str(path))

    @cached_property
    def looped(self) -> LoopedOptions:
        return self._conf.looped

    def _own_decoding(self) -> DecodeOptions:
        return self._conf.decoding.over(_UNSAID)

    def _own_front_end(self) -> FrontEndConfig:
        config = FrontEndConfig.read(path := self._needed("conf", "mfcc.conf", "fbank.conf"))
        try:
            config.frame_shift  # noqa: B018 (this checks the options against each other)
        except UsageError as error:
            raise UsageError(
                f"{path}: {error}. Audio at any rate is resampled, so use the file as it came"
            ) from None
        pitch = self._part("conf") / "pitch.conf"
        return config.with_pitch(pitch) if pitch.is_file() else config

    @cached_property
    def online_cmvn(self) -> tuple[Doubles, OnlineCmvnOptions] | None:
        path = self._part("am") / "global_cmvn.stats"
        return (read_global_stats(path), OnlineCmvnOptions()) if path.is_file() else None

    def _open_extractor(self) -> IvectorExtractor | None:
        folder = self.folder / "ivector"
        if not (folder / "final.ie").is_file():
            return None
        is_normalized = (folder / "online_cmvn_iextractor").exists()
        return IvectorExtractor.open(
            folder, replace(_IVECTORS, online_cmvn_iextractor=is_normalized)
        )

    @property
    def _lack_of_extractor(self) -> str:
        return f"there is no {self.folder / 'ivector/final.ie'}; download or unpack the model again"

    def graph_folder(self) -> Path:
        if self._needed("graph", HCLG, HCL).name == HCL:
            self._needed("graph", GRAMMAR)
            self._needed("graph", DISAMBIG)
        return self._part("graph")

    @cached_property
    def rescoring_lms(self) -> tuple[Path, Path] | None:
        if (rnnlm := self.folder / "rnnlm").is_dir():
            _log.warning("Passing over %s: kaldipy does not rescore with an RNNLM.", rnnlm)
        old, new = self.folder / "rescore/G.fst", self.folder / "rescore/G.carpa"
        if not new.is_file():
            if old.parent.is_dir():
                _log.warning("Not rescoring: %s is missing; unpack the model again.", new)
            return None
        if not old.is_file():
            raise FormatError(
                f"{new} needs {old} beside it; unpack the model again, or remove {new.parent}"
            )
        return old, new


@dataclass(frozen=True)
class FlatVoskModel(VoskModel):
    """The same files side by side. It has no ``model.conf``, so Vosk's choices stand."""

    layout: ClassVar[str] = "Vosk model, in the old layout"

    def _part(self, subfolder: str) -> Path:
        return self.folder

    @cached_property
    def _conf(self) -> DecoderConf:
        if (path := self.folder / "model.conf").exists():
            _log.warning("Passing over %s, as Vosk does in this layout.", path)
        return parse_conf(DecoderConf, _FLAT_CONF, "Vosk's defaults")
