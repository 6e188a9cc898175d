"""The options of the static-graph decoders."""

from __future__ import annotations

from dataclasses import dataclass, field

from kaldipy.lattice.determinize import DeterminizeLatticeOptions
from kaldipy.options import option, require


@dataclass(frozen=True)
class SearchOptions:
    """How widely to search. Beams are in costs: graph cost plus scaled acoustic cost."""

    beam: float = option(16.0, "Drop paths this far behind the best. Wider is slower and safer.")
    max_active: int = option(
        2**31 - 1, "Narrow the beam to keep about this many states a frame. Caps the worst case."
    )
    min_active: int = option(200, "Widen the beam to keep at least this many states a frame.")
    beam_delta: float = option(
        0.5, "Margin on a beam that --max-active or --min-active has set. Larger is more exact."
    )
    acoustic_scale: float = option(0.1, "Weight of the log-likelihoods against the graph's costs.")
    allow_partial: bool = option(
        False, "If no path reaches a final state, take the paths there are instead of failing."
    )

    def __post_init__(self) -> None:
        require(self.beam > 0, f"--beam is {self.beam}; give more than 0")
        require(self.max_active > 0, f"--max-active is {self.max_active}; give 1 or more")
        require(self.min_active >= 0, f"--min-active is {self.min_active}; give 0 or more")
        require(self.beam_delta >= 0, f"--beam-delta is {self.beam_delta}; give 0 or more")
        require(
            0 < self.acoustic_scale < float("inf"),
            f"--acoustic-scale is {self.acoustic_scale}; give a number above 0",
        )


@dataclass(frozen=True)
class LatticeOptions:
    """What a lattice keeps of the paths that the search saw."""

    lattice_beam: float = option(
        10.0, "Keep the paths within this cost of the best. Wider gives deeper, larger lattices."
    )
    determinize_lattice: bool = option(
        True, "Keep only the best alignment of each word sequence; false keeps every state."
    )
    determinization: DeterminizeLatticeOptions = field(default_factory=DeterminizeLatticeOptions)

    def __post_init__(self) -> None:
        require(self.lattice_beam >= 0, f"--lattice-beam is {self.lattice_beam}; give 0 or more")
