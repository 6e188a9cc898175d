"""Models as Kaldi's online decoder is given them: by flags, or by an ``*_online`` folder's file."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import ClassVar

from kaldipy.arrays import Doubles
from kaldipy.errors import FormatError
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.online_cmvn import OnlineCmvnOptions, read_global_stats
from kaldipy.io.streams import Name
from kaldipy.io.text import read_flags, read_options
from kaldipy.ivector.extractor import IvectorExtractor
from kaldipy.ivector.options import IvectorConfig
from kaldipy.ivector.silence import SilenceWeightingOptions
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.front_end import file_inside
from kaldipy.model.nnet3.experiment import RecipeModel
from kaldipy.model.nnet3.model import Nnet3Model
from kaldipy.model.nnet3.options import DecoderConf, FeatureFiles, LoopedOptions, parse_conf

ONLINE_CONF = "conf/online.conf"

_MAX_PARTS = 8  # of a name, counted from its end, that may lie in the folder


@dataclass(frozen=True)
class _ConfiguredModel(Nnet3Model):
    """One whose parts are named by `FeatureFiles`."""

    @property
    @abstractmethod
    def _files(self) -> FeatureFiles: ...

    @abstractmethod
    def _locate(self, source: Name | None, name: str) -> Name:
        """Return what to open for a name in the file `source`, or else in `_files`."""

    def _own_front_end(self) -> FrontEndConfig:
        files, kind = self._files, self._files.feature_type
        if name := getattr(files, f"{kind}_config"):
            config = FrontEndConfig.read(self._locate(None, name), kind)
        else:
            config = FrontEndConfig.from_flags(kind, {}, "")
        if not files.add_pitch:
            return config
        pitch = files.online_pitch_config
        return config.with_pitch(self._locate(None, pitch) if pitch else None)

    @cached_property
    def online_cmvn(self) -> tuple[Doubles, OnlineCmvnOptions] | None:
        if not (files := self._files).cmvn_config:
            return None
        stats = read_global_stats(self._locate(None, files.global_cmvn_stats))
        return stats, read_options(OnlineCmvnOptions, self._locate(None, files.cmvn_config))

    def _open_extractor(self) -> IvectorExtractor | None:
        if not (name := self._files.ivector_extraction_config):
            return None
        config = IvectorConfig.read(source := self._locate(None, name))
        options = config.options
        if options.greedy_ivector_extractor:  # all that is at hand is what ends with the block
            options = replace(options, greedy_ivector_extractor=False, use_most_recent_ivector=True)
        return IvectorExtractor(config.files, options, partial(self._locate, source))


@dataclass(frozen=True)
class _OnlineConf:
    decoder: DecoderConf
    files: FeatureFiles


@dataclass(frozen=True)
class OnlineFolderModel(_ConfiguredModel, RecipeModel):
    """What ``prepare_online_decoding.sh`` writes. Its conf files hold another machine's paths."""

    layout: ClassVar[str] = "nnet3 online folder"

    @cached_property
    def _flags(self) -> dict[str, str]:
        return read_flags(self.folder / ONLINE_CONF)

    @cached_property
    def _conf(self) -> _OnlineConf:
        return parse_conf(_OnlineConf, self._flags, str(self.folder / ONLINE_CONF))

    @property
    def _files(self) -> FeatureFiles:
        return self._conf.files

    @cached_property
    def looped(self) -> LoopedOptions:
        if "--frame-subsampling-factor" in self._flags:
            return self._conf.decoder.looped
        factor = self._stored_subsampling()
        return replace(self._conf.decoder.looped, frame_subsampling_factor=factor)

    def _own_decoding(self) -> DecodeOptions:
        return self._conf.decoder.decoding.over(super()._own_decoding())

    def _locate(self, source: Name | None, name: str) -> Path:
        """Take the longest end of the name that is a file in the folder."""
        parts = PurePosixPath(name.replace("\\", "/").lstrip("/")).parts[-_MAX_PARTS:]
        for first in range(len(parts)):
            if path := file_inside(self.folder, "/".join(parts[first:])):
                return path
        raise FormatError(
            f"{source or self.folder / ONLINE_CONF} names {name[-120:]!r}, but no such file is in "
            f"{self.folder}, and a model may read only its own; copy the file there"
        )

    @property
    def _lack_of_extractor(self) -> str:
        return f"{self.folder / ONLINE_CONF} names none; add --ivector-extraction-config to it"


@dataclass(frozen=True, kw_only=True)
class FlagsModel(_ConfiguredModel):
    """The user names every part, so the names are read as they stand, pipes and all."""

    network: Name
    files: FeatureFiles
    options: LoopedOptions = field(default_factory=LoopedOptions)

    layout: ClassVar[str] = "nnet3 model"

    @property
    def network_file(self) -> Name:
        return self.network

    @property
    def _files(self) -> FeatureFiles:
        return self.files

    @cached_property
    def looped(self) -> LoopedOptions:
        return self.options

    @cached_property
    def silence_weighting(self) -> SilenceWeightingOptions:
        return self.options.ivector_silence_weighting

    def _own_decoding(self) -> DecodeOptions:
        return DecodeOptions()

    def _locate(self, source: Name | None, name: str) -> str:
        return name

    @property
    def _lack_of_extractor(self) -> str:
        return "none is named; give --ivector-extraction-config"
