"""The folders that Kaldi's recipes train in, ``exp/chain/*`` and ``exp/nnet3/*``.

Such a folder holds little but the network. The rest is found where the recipes leave it.
"""

import filecmp
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import ClassVar, TypeVar

from kaldipy.arrays import Doubles
from kaldipy.errors import FormatError, MismatchError, UsageError
from kaldipy.feat.cmvn import CmvnOptions
from kaldipy.feat.config import FrontEndConfig
from kaldipy.feat.online_cmvn import OnlineCmvnOptions, read_global_stats
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import read_object
from kaldipy.io.text import parse_file_options, read_flags, read_lines, read_options, read_text
from kaldipy.ivector.extractor import IvectorExtractor
from kaldipy.ivector.options import IvectorOptions
from kaldipy.model.acoustic import NO_PIPELINE
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.front_end import file_inside, read_model_front_end
from kaldipy.model.graphs import graphs_in
from kaldipy.model.nnet3.model import Nnet3Model, has_chain_topology
from kaldipy.model.nnet3.options import LoopedOptions
from kaldipy.nnet.nnet3.scoring import MAX_SUBSAMPLING
from kaldipy.options import format_options

_log = logging.getLogger(__name__)

_T = TypeVar("_T")

_LEVELS = 4  # the folder itself, exp/chain, exp and the recipe
_EXTRACTORS = ("ivector_extractor", "ivector", "extractor*", "nnet*/extractor*")
_FRONT_ENDS = ("mfcc_hires.conf", "fbank_hires.conf", "fbank.conf", "mfcc.conf")
_PITCH = ("online_pitch.conf", "pitch.conf")
_ID = "final.ie.id"


@dataclass(frozen=True)
class RecipeModel(Nnet3Model):
    """A folder of a recipe's, whose graph is in it or beside its tree."""

    def _own_decoding(self) -> DecodeOptions:
        """Those of Kaldi's decoding scripts."""
        return DecodeOptions(15.0, 6.0, 7000, 1.0 if self.is_chain else 0.1, 0.0, 200)

    def graph_folder(self) -> Path:
        return self._found_graph

    @cached_property
    def _found_graph(self) -> Path:
        found = graphs_in(self.folder)
        if not found and any(self.folder.glob("lm.*")):
            return self.cached_graph()
        found = found or [graph for folder in self._with_same_tree() for graph in graphs_in(folder)]
        plain = [graph for graph in found if graph.name == "graph"]
        if len(found) == 1 or plain:
            return (plain or found)[0]
        raise UsageError(
            f"{self.folder} has the graphs {', '.join(map(str, found))}; choose one with --graph"
            if found
            else f"{self.folder} has no graph, in it or beside its tree; name one with --graph, "
            f"or make it with graphs/mkgraph.sh{' --self-loop-scale=1' * self.is_chain} "
            f"LANG {self.folder} {self.folder / 'graph'}"
        )

    def _with_same_tree(self) -> Iterator[Path]:
        if (own := self.folder / "tree").is_file():
            for tree in sorted(self.folder.resolve().parent.glob("*/tree")):
                if filecmp.cmp(own, tree, shallow=False):
                    yield tree.parent

    def _stored_subsampling(self) -> int:
        """Return the factor that its files give. Without one, a chain model's is 3."""
        own, info = self.folder / "frame_subsampling_factor", self.folder / "init/info.txt"
        lines = list(read_lines(own)) if own.is_file() else []
        if info.is_file():
            lines += [line for line in read_lines(info) if line.fields[0] == own.name]
        for line in lines[:1]:
            if not 1 <= (factor := line.integer(line.fields[-1])) <= MAX_SUBSAMPLING:
                raise line.error(f"the factor is {factor}; write 1 to {MAX_SUBSAMPLING}")
            return factor
        if not has_chain_topology(read_object(self.network_file, TransitionModel.read)):
            return 1
        _log.info("%s has no file frame_subsampling_factor; taking chain's usual 3.", self.folder)
        return 3


@dataclass(frozen=True)
class ExperimentModel(RecipeModel):
    """`extractor_folder` takes the place of the search for one."""

    extractor_folder: Path | None = field(default=None, kw_only=True)

    layout: ClassVar[str] = "nnet3 experiment folder"

    @cached_property
    def looped(self) -> LoopedOptions:
        return LoopedOptions(self._stored_subsampling())

    @cached_property
    def pipeline(self) -> FeaturePipeline:
        if self.online_cmvn or not (self.folder / "cmvn_opts").is_file():
            return NO_PIPELINE
        options = self._cmvn_options(CmvnOptions)
        return FeaturePipeline(cmvn=options) if options.norm_means else NO_PIPELINE

    @cached_property
    def online_cmvn(self) -> tuple[Doubles, OnlineCmvnOptions] | None:
        if not (self.folder / "online_cmvn").exists():
            return None
        options = self._cmvn_options(OnlineCmvnOptions)
        return read_global_stats(self.folder / "global_cmvn.stats"), options

    def _cmvn_options(self, kind: type[_T]) -> _T:
        """Read ``cmvn_opts``. A file that it names by ``--config`` is sought by its name alone."""
        path = self.folder / "cmvn_opts"
        flags = read_flags(path) if path.is_file() else {}
        if name := PurePosixPath(flags.pop("--config", "")).name:
            places = self.folder, *(folder / "conf" for folder in self._around)
            if not (found := next(filter(None, (file_inside(p, name) for p in places)), None)):
                raise FormatError(
                    f"{path} names {name[:80]}, which is not in the recipe's conf/; "
                    f"copy it into {self.folder}"
                )
            flags = format_options(read_options(kind, found), changed_only=True) | flags
        return parse_file_options(kind, flags, str(path))

    @property
    def _around(self) -> list[Path]:
        return [self.folder, *self.folder.resolve().parents][:_LEVELS]

    def _own_front_end(self) -> FrontEndConfig | None:
        """That of its settings, or else the first of the recipe's that fits the network."""
        if own := read_model_front_end(self.settings, self.folder):
            return own
        for conf in (self.folder, *(folder / "conf" for folder in self._around)):
            for path in filter(Path.is_file, map(conf.joinpath, _FRONT_ENDS)):
                base = FrontEndConfig.read(path)
                for pitch in (None, *filter(Path.is_file, map(conf.joinpath, _PITCH))):
                    config = base.with_pitch(pitch) if pitch else base
                    if config.build().dim == self.scorer.input_dim:
                        _log.info(
                            "Taking the front end from %s%s.", path, f" and {pitch}" * bool(pitch)
                        )
                        return config
        return None

    def _open_extractor(self) -> IvectorExtractor | None:
        folder = self.extractor_folder
        if not (folder := folder or (self._find_extractor() if self.scorer.ivector_dim else None)):
            return None
        if not (folder / "final.ie").is_file():
            raise FormatError(f"{folder} has no final.ie; name the extractor's folder")
        if (own := _read_id(self.folder)) and _read_id(folder) not in ("", own):
            raise MismatchError(
                f"{self.folder} was trained with another extractor than {folder}, as their files "
                f"{_ID} show; name the right one with --extractor"
            )
        is_normalized = (folder / "online_cmvn_iextractor").exists()
        options = IvectorOptions(max_count=100, online_cmvn_iextractor=is_normalized)
        return IvectorExtractor.open(folder, options)

    def _find_extractor(self) -> Path | None:
        """Take the nearest whose id is the network's, or else the only one near it."""
        own = _read_id(self.folder)
        levels = [
            sorted({path.parent for name in _EXTRACTORS for path in top.glob(f"{name}/final.ie")})
            for top in self._around[:-1]
        ]
        same = [folder for level in levels for folder in level if own and _read_id(folder) == own]
        if not (found := same[:1] or next(filter(None, levels), [])):
            return None
        if len(found) > 1:
            raise UsageError(
                f"{self.folder} may have been trained with any of {', '.join(map(str, found))}; "
                "choose one with --extractor"
            )
        _log.info("Taking the i-vector extractor from %s.", found[0])
        return found[0]

    @property
    def _lack_of_extractor(self) -> str:
        return "no extractor lies near it; name its folder, exp/nnet3/extractor, with --extractor"


def _read_id(folder: Path) -> str:
    return read_text(folder / _ID).strip() if (folder / _ID).is_file() else ""
