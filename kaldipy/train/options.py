"""Options that all training stages share."""

from dataclasses import dataclass

from kaldipy.decoder.align import AlignOptions
from kaldipy.options import option, require

_SEARCH = AlignOptions(beam=10.0, retry_beam=40.0, acoustic_scale=0.1, self_loop_scale=0.1)


@dataclass(frozen=True)
class AlignmentOptions:
    """How the data is split and aligned."""

    nj: int = option(
        0, "Split the data into this many shards, each one worker's task (0: by data size)."
    )
    boost_silence: float = option(
        1.0, "Scale silence's likelihood when aligning; above 1, phones absorb less of it."
    )
    search: AlignOptions = _SEARCH

    def __post_init__(self) -> None:
        require(self.nj >= 0, "--nj must be positive, or 0 to choose by the size of the data")
        require(self.boost_silence > 0, "--boost-silence must be positive")


@dataclass(frozen=True)
class Schedule:
    """How many EM iterations there are, and what happens in which."""

    num_iters: int = option(35, "Count iterations from 1, and stop before this one.")
    max_iter_inc: int = option(25, "Grow the model to its full size over this many iterations.")
    realign_iters: str = option(
        "10 20 30", "Iterations that align again: the slowest step, and little gain when frequent."
    )

    def __post_init__(self) -> None:
        require(self.num_iters > 1, "--num-iters must be at least 2")
        require(self.max_iter_inc > 0, "--max-iter-inc must be positive")
        parse_iterations(self.realign_iters, "--realign-iters")

    def size_at(self, iteration: int, first: int, last: int) -> int:
        """The size to grow to after `iteration`; the last iteration always gets to train it."""
        steps = max(1, min(self.max_iter_inc, self.num_iters - 3))
        return first + (last - first) * min(iteration - 1, steps) // steps


@dataclass(frozen=True)
class Resources:
    """Settings that change the cost of a run, but never its result."""

    max_memory: int = option(
        1500, "Megabytes of features to hold in memory; a larger corpus is mapped from disk."
    )
    checkpoint_seconds: float = option(
        30.0, "Save progress this often, so that a killed run loses no more than that."
    )


def parse_iterations(text: str, flag: str) -> frozenset[int]:
    """Read a list such as ``"2 4 6"`` or ``2,4,6``."""
    words = text.replace(",", " ").split()
    valid = all(word.isdecimal() and len(word) < 10 for word in words)
    require(valid, f"{flag} is {text!r}; write a list such as '2 4 6'")
    return frozenset(map(int, words))
