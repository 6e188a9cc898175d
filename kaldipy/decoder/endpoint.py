"""Kaldi's endpoint rules: when the best path so far says that an utterance is over."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Bools, Ints, Seconds
from kaldipy.decoder.faster import FasterDecoder
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.options import option, prefixed, require

_ROUNDING = 1e-6  # frames times their shift must not fall just short of a rule's seconds


@dataclass(frozen=True)
class EndpointRule:
    """It ends an utterance when all four of its conditions hold."""

    must_contain_nonsilence: bool = option(True, "The rule waits until there has been speech.")
    min_trailing_silence: float = option(1.0, "Seconds of silence that the best path must end in.")
    max_relative_cost: float = option(
        math.inf, "How much more than the best path the best whole sentence may cost."
    )
    min_utterance_length: float = option(0.0, "Seconds that the utterance must have lasted.")

    def holds(self, length: Seconds, silence: Seconds, relative_cost: float) -> bool:
        """Apply it to an utterance of this length, which ends in this much silence."""
        return (
            (length > silence or not self.must_contain_nonsilence)
            and silence + _ROUNDING >= self.min_trailing_silence
            and relative_cost <= self.max_relative_cost
            and length + _ROUNDING >= self.min_utterance_length
        )


@dataclass(frozen=True)
class EndpointOptions:
    """An utterance ends when any rule holds. Their flags begin with ``--endpoint.``.

    By default: after 5 s of nothing but silence; after a pause of 0.5, 1 or 2 s, as the sentence
    is likely, possibly or not at all complete; and after 20 s in any case.
    """

    silence_phones: str = option("", "The phone-ids that count as silence, such as 1:2:3.")
    rule1: EndpointRule = prefixed(EndpointRule(False, 5.0))
    rule2: EndpointRule = prefixed(EndpointRule(True, 0.5, 2.0))
    rule3: EndpointRule = prefixed(EndpointRule(True, 1.0, 8.0))
    rule4: EndpointRule = prefixed(EndpointRule(True, 2.0))
    rule5: EndpointRule = prefixed(EndpointRule(False, 0.0, math.inf, 20.0))

    def __post_init__(self) -> None:
        parse_phone_ids(self.silence_phones, "--endpoint.silence-phones")

    @property
    def phone_ids(self) -> list[int]:
        """`silence_phones` as numbers."""
        return parse_phone_ids(self.silence_phones, "--endpoint.silence-phones")

    @property
    def rules(self) -> tuple[EndpointRule, ...]:
        return self.rule1, self.rule2, self.rule3, self.rule4, self.rule5


class Endpointer:
    """Applies the rules to one model's decoders. Threads can share it."""

    def __init__(
        self, options: EndpointOptions, transitions: TransitionModel, frame_shift: Seconds
    ) -> None:
        self.options, self._frame_shift = options, frame_shift
        self._is_silence = silent_transitions(transitions, options.phone_ids)

    def __call__(self, decoder: FasterDecoder, alignment: Ints | None = None) -> int:
        """Return the number, from 1, of the first rule that ends the utterance; 0 if none does.

        `alignment` is that of ``decoder.trace()``, for a caller that has it already.
        """
        alignment = decoder.trace()[1] if alignment is None else alignment
        spoken = np.flatnonzero(~self._is_silence[alignment])
        length = len(alignment) * self._frame_shift
        silence = length - (int(spoken[-1]) + 1 if len(spoken) else 0) * self._frame_shift
        for number, rule in enumerate(self.options.rules, 1):
            may_hold = length and rule.holds(length, silence, -math.inf)  # the cost is slow to find
            if may_hold and rule.holds(length, silence, decoder.final_relative_cost):
                return number
        return 0


def silent_transitions(transitions: TransitionModel, phones: Collection[int]) -> Bools:
    """bool (transition-ids + 1,): which belong to these phones."""
    return np.isin(transitions.phone, list(phones))


def parse_phone_ids(text: str, flag: str) -> list[int]:
    """Read a list such as ``1:2:3``, which may be empty."""
    fields = text.replace(":", " ").replace(",", " ").split()
    require(
        all(field.isascii() and field.isdigit() and len(field) < 10 for field in fields),
        f"{flag} is {text[:80]!r}; write phone-ids such as 1:2:3",
    )
    return [int(field) for field in fields]
