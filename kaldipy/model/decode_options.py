"""How widely to search and how to weigh: the user's choice, else the model's, else Kaldi's."""

from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias

from kaldipy.io.settings import Settings
from kaldipy.options import option, parse_options

Precision: TypeAlias = Literal["float32", "int8"]
"""How a network's weights are held."""


@dataclass(frozen=True)
class NetworkFlags:
    """The options of `Model.open` for nnet3 models, as flags."""

    precision: Precision | None = option(
        None,
        "An nnet3 model's weights; int8 is faster. By default $KALDIPY_PRECISION, or float32.",
    )
    extractor: str = option("", "An exp/chain or exp/nnet3 model's i-vector extractor folder.")


@dataclass(frozen=True)
class DecodeOptions:
    """An option that is None comes from the ``[decode]`` section of the model's settings."""

    beam: float | None = option(
        None, "Wider is slower and more accurate. By default the model's, or 13."
    )
    lattice_beam: float | None = option(
        None, "Wider keeps more alternatives. By default the model's, or 6."
    )
    max_active: int | None = option(
        None, "Most states to keep on a frame. By default the model's, or 7000."
    )
    acoustic_scale: float | None = option(
        None, "The inverse of the language model's weight. By default the model's, or 1/12."
    )
    word_ins_penalty: float | None = option(
        None, "Cost of each word; higher gives fewer. By default the model's, or 0."
    )
    min_active: int | None = option(
        None, "Fewest states to keep on a frame. By default the model's, or 200."
    )

    @classmethod
    def of_model(cls, settings: Settings) -> Self:
        """Read a model's own choices."""
        return parse_options(cls, settings.section("decode"), settings.source)

    def given(self) -> dict[str, float]:
        """Return the options that are set, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def over(self, defaults: Self) -> Self:
        """Fill in the options that are not set."""
        return replace(defaults, **self.given())  # type: ignore[arg-type]


KALDI_DECODING = DecodeOptions(13.0, 6.0, 7000, 1 / 12, 0.0, 200)
"""Those of Kaldi's decoding scripts."""
