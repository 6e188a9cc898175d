"""Turn the options of an ``-SR`` section into those of our two-pass search."""

from typing import Any

from kaldipy.julius._acoustics import Acoustics
from kaldipy.julius._settings import Section
from kaldipy.lm.ngram import LN10
from kaldipy.options import require
from kaldipy.search.two_pass_flags import TwoPassFlags
from kaldipy.twopass.options import NetworkOptions, TwoPassOptions

_USUAL_WEIGHT, _FOLDER_WEIGHT = 8.0, 12.0
_ALPHA = 0.05
# In log10: the fewer rivals a sentence has, the further an N-best list must reach for them.
_NBEST_BEAMS = {"NGRAM": 25.0, "GRAMMAR": 80.0, "WORD": 2000.0}
_EVERYTHING = 1 << 20


def search_flags(search: Section, lm: Section, am: Acoustics, kind: str) -> TwoPassFlags:
    """Julius's defaults count for an HTK model, and a model folder's own for a folder."""
    first, second = _weights(search, am, ngram=kind == "NGRAM")
    weight = second[0] or _FOLDER_WEIGHT
    options = TwoPassOptions(
        first_lm_weight=first[0],
        first_insertion_penalty=first[1],
        confidence_scale=search.get("-cmalpha", _ALPHA) * weight,
        **_widths(search, kind),
    )
    network = NetworkOptions(
        short_pause=am.section.get("-spmodel", "sp") if lm.get("-iwsp") else "",
        cross_word=search.get("-force_ccd", True),
        missing_triphones="back-off" if lm.get("-forcedict") else "error",
        **am.section.pick({"-iwsppenalty": "short_pause_penalty"}),
        **lm.pick({"-silhead": "head_word", "-siltail": "tail_word"}),
    )
    return TwoPassFlags(
        lm_weight=second[0], insertion_penalty=second[1], network=network, search=options
    )


def transparent_cost(search: Section, flags: TwoPassFlags) -> float:
    """Give ``-transp`` as a natural log probability, which the search will weigh."""
    return float(search.get("-transp", 0.0)) * LN10 / (flags.lm_weight or _FOLDER_WEIGHT)


def _weights(search: Section, am: Acoustics, *, ngram: bool) -> list[tuple[Any, Any]]:
    """Return the weight and the penalty of each pass; None leaves one to the model."""
    usual: list[tuple[Any, Any]] = [(_USUAL_WEIGHT, -2.0 if ngram else 0.0)] * 2
    if not am.htk:
        usual = [(None, None)] * 2
    elif am.is_monophone and ngram:
        usual = [(5.0, -1.0), (6.0, 0.0)]
    if ngram:
        return [search.get(name, pair) for name, pair in zip(("-lmp", "-lmp2"), usual)]
    penalties = zip(("-penalty1", "-penalty2"), usual)
    return [(weight, search.get(name, penalty)) for name, (weight, penalty) in penalties]


def _widths(search: Section, kind: str) -> dict[str, Any]:
    for name in ("-n", "-output", "-nlimit", "-sb", "-cmalpha"):
        require(search.get(name, 1) > 0, f"{name} must be above 0")
    widths = search.pick({"-nlimit": "word_pairs"})
    widths["nbest"] = min(search.get("-n", 1), search.get("-output", 1))
    if widths["nbest"] > 1:
        beams = ["second_beam", "graph_beam"] + ["first_beam", "trellis_beam"] * (kind != "NGRAM")
        widths |= dict.fromkeys(beams, _NBEST_BEAMS[kind] * LN10)
    if (kept := search.get("-b", -1)) == 0:
        widths |= dict.fromkeys(("first_max_active", "first_beam", "trellis_beam"), _EVERYTHING)
    elif kept > 0:
        widths["first_max_active"] = kept
    if search.get("-bs", -1) > 0:
        widths["first_beam"] = search.get("-bs") * LN10
    if "-b2" in search:
        widths["envelope"] = search.get("-b2") if search.get("-b2") > 0 else _EVERYTHING
    if "-sb" in search:
        widths["second_beam"] = search.get("-sb") * LN10
    if search.get("-1pass"):  # pass 2's result is not used, so let it cost next to nothing
        widths["envelope"] = 1
    return widths
