"""The options for HTK models, apart from their front end's."""

from dataclasses import dataclass
from typing import Literal

from kaldipy.options import flag_name, option, require


@dataclass(frozen=True, kw_only=True)
class ScoringOptions:
    """The default is exact, and also the fastest: the others are for agreeing with Julius."""

    gaussian_pruning: Literal["none", "safe", "beam"] = option(
        "none", "Score each HTK state on its few best Gaussians, as Julius's -gprune. It is slower."
    )
    top_gaussians: int = option(2, "Gaussians of a codebook that pruning keeps (-tmix).")
    gaussian_beam: float = option(5.0, "Beam pruning's margin on the squared distance.")
    selection_model: str = option("", "Monophone HMMs for Gaussian mixture selection (-gshmm).")
    selected_states: int = option(24, "Monophone states whose triphones are scored (-gsnum).")

    def __post_init__(self) -> None:
        require(1 <= self.top_gaussians < 2**15, "--top-gaussians must be 1 to 32767")
        require(self.gaussian_beam > 0, "--gaussian-beam must be positive")
        require(self.selected_states >= 1, "--selected-states must be at least 1")
        needs = {
            "top_gaussians": (self.gaussian_pruning != "none", "--gaussian-pruning"),
            "gaussian_beam": (self.gaussian_pruning == "beam", "--gaussian-pruning=beam"),
            "selected_states": (bool(self.selection_model), "--selection-model"),
        }
        for name, (is_used, flag) in needs.items():
            is_default = getattr(self, name) == getattr(ScoringOptions, name)
            require(is_used or is_default, f"{flag_name(name)} has no effect without {flag}")


@dataclass(frozen=True, kw_only=True)
class HtkFiles:
    """The files that go with an HTK model."""

    hmm_list: str = option("", "An HTK model's list of logical names, such as tiedlist (-hlist).")
    hmm_macros: str = option("", "Files of HTK macros to read before the model, joined by commas.")
    htk_config: str = option("", "The HTK configuration that the model's features were made with.")


@dataclass(frozen=True, kw_only=True)
class HtkConvertOptions:
    """How silence and codebooks carry over into a Kaldi model folder."""

    silence: str = option("", "The phone for pauses; by default sil, SIL, pau, silB, silE or sp.")
    sil_prob: float = option(0.5, "Probability of that silence around each word.")
    expand_codebooks: bool = option(
        False, "Copy codebooks into each state, for gmm-* commands: far larger and slower."
    )
