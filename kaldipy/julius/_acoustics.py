"""The acoustic model of an ``-AM`` section: HTK's, with its front end, or a model folder."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import MismatchError
from kaldipy.feat.htk_options import TICKS, HtkOptions
from kaldipy.julius._dnn import Dnn
from kaldipy.julius._settings import Section, parse_am_options
from kaldipy.live.models import LiveModel
from kaldipy.model.base import Model
from kaldipy.model.htk.files import read_hmm_list, read_hmms
from kaldipy.model.htk.model import HmmSet
from kaldipy.model.htk.options import ScoringOptions
from kaldipy.model.htk.scoring import GaussianFunction
from kaldipy.model.loaders.htk import HtkModel
from kaldipy.model.speaker import ONLINE_CMN
from kaldipy.options import require

_CMN = {
    "-cmnload": "cmn_load",
    "-cmnsave": "cmn_save",
    "-cmnupdate": "cmn_update",
    "-cmnmapweight": "cmn_map_weight",
    "-cmnstatic": "cmn_static",
}
_FRONT_END = _CMN | {
    "-smpFreq": "sample_frequency",
    "-fsize": "frame_size",
    "-fshift": "frame_step",
    "-preemph": "preemphasis",
    "-fbank": "num_channels",
    "-ceplif": "lifter",
    "-rawe": "raw_energy",
    "-enormal": "normalize_energy",
    "-escale": "energy_scale",
    "-silfloor": "silence_floor",
    "-delwin": "delta_window",
    "-accwin": "acceleration_window",
    "-hifreq": "high_freq",
    "-lofreq": "low_freq",
    "-zmeanframe": "zero_mean_frame",
    "-usepower": "use_power",
    "-cvn": "cvn",
    "-cvnstatic": "cvn_static",
    "-sscalc": "ss_calc",
    "-sscalclen": "ss_calc_length",
    "-ssload": "ss_load",
    "-ssalpha": "ss_alpha",
    "-ssfloor": "ss_floor",
}
_FOR_FOLDERS = {"-h", "-spmodel", "-iwsppenalty", "-smpFreq", *_CMN}


class Acoustics:
    """A section's model, loaded. `common` has the global options that bear on features."""

    def __init__(
        self, section: Section, common: Section, gaussians: GaussianFunction | None = None
    ) -> None:
        require("-h" in section, "there is no acoustic model; give -h, or -C with a jconf file")
        self.section = section
        if section.get("-h").is_dir():
            self.model = _open_folder(section)
        elif "-dnnconf" in section:
            self.model = _open_dnn(section, common)
        else:
            htk = open_htk(section, common)
            scoring = _scoring(section, htk.hmms, pruned=htk.hmms.is_tied and not gaussians)
            self.model = LiveModel(replace(htk, scoring=scoring, gaussians=gaussians))
        self.htk = source if isinstance(source := self.model.source, HtkModel) else None
        self._listed = (self.htk.hmm_list or {n: n for n in self.htk.hmms.hmms}) if self.htk else {}

    @property
    def is_monophone(self) -> bool:
        return bool(self.htk) and not any("-" in name or "+" in name for name in self._listed)

    def log_likelihoods(self, data: Floats) -> Floats:
        """Score every state on a whole utterance's samples or features, with no adaptation."""
        model = self.model
        features = model.front_end.build().compute(data) if data.ndim == 1 else data
        decodable = model.source.new_speaker().score(features)
        scores = np.empty((decodable.num_frames_ready, decodable.num_indices), np.float32)
        decodable.fill(0, scores)
        return scores

    def names_in_context(self, phones: Sequence[str]) -> list[str]:
        """Name each phone's HMM as ``logical[physical]``. A short pause is nobody's context."""
        pause, names = self.section.get("-spmodel", "sp"), []
        for place, phone in enumerate(phones):
            left = next((f"{one}-" for one in reversed(phones[:place]) if one != pause), "")
            right = next((f"+{one}" for one in phones[place + 1 :] if one != pause), "")
            name = left + phone + right if left + phone + right in self._listed else phone
            physical = self._listed.get(name, name)
            names.append(name if physical == name else f"{name}[{physical}]")
        return names


def front_end(section: Section, common: Section, base: HtkOptions | None) -> HtkOptions:
    """Options count before ``-htkconf``, that before a model's own, and those before defaults."""
    changes = _fields(section, _FRONT_END)
    changes["strip_zeros"] = not common.get("-nostrip")
    changes |= common.pick({"-zmean": "zero_mean"})
    if "-smpPeriod" in section:
        require(section.get("-smpPeriod") > 0, "-smpPeriod must be above 0")
        changes["sample_frequency"] = TICKS // section.get("-smpPeriod")
    if "-vtln" in section:
        changes |= zip(("vtln_warp", "vtln_low", "vtln_high"), section.get("-vtln") or (1, -1, -1))
    if "-htkconf" in section:
        base = HtkOptions.read(section.get("-htkconf"))
    return replace(base or HtkOptions(), **changes)


def _fields(section: Section, names: dict[str, str]) -> dict[str, Any]:
    kinds: dict[str, Any] = {field.name: type(field.default) for field in fields(HtkOptions)}
    return {name: kinds[name](value) for name, value in section.pick(names).items()}


def _read_hmms(section: Section) -> tuple[HmmSet, dict[str, str] | None]:
    hmms = read_hmms(section.get("-h"))
    return hmms, dict(read_hmm_list(section.get("-hlist"), hmms)) if "-hlist" in section else None


def open_htk(section: Section, common: Section) -> HtkModel:
    hmms, hmm_list = _read_hmms(section)
    return HtkModel(hmms, hmm_list, hmms.front_end(front_end(section, common, hmms.embedded)))


def _open_dnn(section: Section, common: Section) -> LiveModel:
    (hmms, hmm_list), dnn = _read_hmms(section), Dnn(section.get("-dnnconf"))
    if dnn.num_states != len(hmms.states):
        raise MismatchError(
            f"{section.get('-dnnconf')} has {dnn.num_states} outputs, but {hmms.source} has "
            f"{len(hmms.states)} states; use the HMMs that the network was trained for"
        )
    both = Section(given=section.given + parse_am_options(dnn.front_end).given)
    options = front_end(both, common, hmms.embedded).for_model(dnn.kind, dnn.dim)
    return LiveModel(HtkModel(hmms, hmm_list, options, network=dnn))


def _open_folder(section: Section) -> LiveModel:
    folder = section.get("-h")
    unused = ", ".join(dict.fromkeys(name for name, _ in section.given if name not in _FOR_FOLDERS))
    require(not unused, f"{unused}: only for HTK models, and {folder} is a model folder")
    model = LiveModel(Model.open(folder), cmn=replace(ONLINE_CMN, **_fields(section, _CMN)))
    if "-smpFreq" in section:
        rate = model.sample_rate
        require(section.get("-smpFreq") == rate, f"{folder} is for {rate:g} Hz; drop -smpFreq")
    return model


def _scoring(section: Section, hmms: HmmSet, *, pruned: bool) -> ScoringOptions:
    """As in Julius, -tmix counts only for codebooks: other states keep all their Gaussians."""
    chosen: dict[str, Any] = {}
    if (pruning := section.get("-gprune", "default")) == "default":
        pruning = "beam" if pruned else "none"
    if pruning != "none" and (hmms.is_tied or "-tmix" in section):
        chosen["gaussian_pruning"] = "safe" if pruning == "heuristic" else pruning
        chosen |= section.pick({"-tmix": "top_gaussians"})
    if "-gshmm" in section:
        chosen["selection_model"] = str(section.get("-gshmm"))
        chosen |= section.pick({"-gsnum": "selected_states"})
    return ScoringOptions(**chosen)
