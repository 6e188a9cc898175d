"""Turn an HTK model and its dictionary into a Kaldi model folder and a lang folder."""

import itertools
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from kaldipy.errors import LimitError, MismatchError
from kaldipy.feat.cmvn import CmvnOptions
from kaldipy.feat.pipeline import FeaturePipeline
from kaldipy.gmm.files import write_model
from kaldipy.hmm.phone_models import PhoneModels
from kaldipy.hmm.transitions import TransitionModel
from kaldipy.io.serial import Writer, write_object
from kaldipy.lang.dictionary import Dictionary
from kaldipy.lang.folder import Lang
from kaldipy.lang.htk_dictionary import DictionaryEntry
from kaldipy.lang.lexicon import RESERVED_WORDS, Lexicon, Pronunciation
from kaldipy.lang.phones import real_phones, strip_position
from kaldipy.lang.prepare import LangOptions, make_lang
from kaldipy.model.htk._contexts import build_transitions, build_tree, tabulate
from kaldipy.model.htk.files import write_hmms
from kaldipy.model.htk.model import HmmSet
from kaldipy.model.htk.options import HtkConvertOptions
from kaldipy.model.htk.phones import phone_models

_log = logging.getLogger(__name__)

HMMS_FILE = "final.binhmm"
HMMS_TOKEN = "<HtkHmms>"  # in final.mdl, where the GMMs would be: they are in `HMMS_FILE`
_SILENCES = ("sil", "SIL", "pau", "silB", "silE", "sp")
_UNKNOWN = "<UNK>"
_MAX_TEES = 8  # in one pronunciation


def convert_model(
    model: HmmSet,
    hmm_list: Mapping[str, str] | None,
    dictionary: Sequence[DictionaryEntry],
    folder: Path,
    options: HtkConvertOptions | None = None,
) -> Lang:
    """Write ``final.mdl``, ``tree`` and ``lang/`` into an existing folder. A pdf-id is a state id.

    The model takes the HTK front end's whole vectors, so its pipeline adds nothing to them.
    """
    options = options or HtkConvertOptions()
    models = phone_models(model, hmm_list)
    pauses = _pauses(models, options.silence, model.source)
    pause_ids = [models.phones[phone] for phone in pauses]
    tables = {phone: tabulate(models, phone, pauses=pause_ids) for phone in models.phones}
    skips = {phone: table.skip_probability for phone, table in tables.items()}
    lexicon = _lexicon(dictionary, skips, pauses[0], model.source)
    speech = [[phone] for phone in models.phones if phone not in pauses]
    lang = make_lang(
        Dictionary(lexicon, [[phone] for phone in pauses], speech),
        _UNKNOWN,
        folder / "lang",
        LangOptions(sil_prob=options.sil_prob),
    )
    variants: dict[str, list[int]] = {phone: [] for phone in tables}
    for name, number in real_phones(lang.phones).items():
        variants[strip_position(name)].append(number)
    transitions = build_transitions([*tables.values()], [*variants.values()])
    write_object(folder / "tree", build_tree([*tables.values()], [*variants.values()]).write)
    write_object(lang.folder / "topo", transitions.topology.write, binary=False)
    lang.phones.write(folder / "phones.txt")
    _write_model(folder, transitions, model, options.expand_codebooks)
    FeaturePipeline(cmvn=CmvnOptions(norm_means=False)).write(folder)
    return lang


def _pauses(models: PhoneModels, silence: str, source: str) -> list[str]:
    """The phones that are not speech, with the optional silence first."""
    pauses = [phone for phone in dict.fromkeys((silence, *_SILENCES)) if phone in models.phones]
    if not pauses or silence not in ("", pauses[0]):
        raise MismatchError(
            f"{source} has no phone {silence or 'sil'}; name its silence with --silence, from "
            f"{' '.join(list(models.phones)[:100])}"
        )
    return pauses


def _lexicon(
    dictionary: Sequence[DictionaryEntry], skips: Mapping[str, float], silence: str, source: str
) -> Lexicon:
    """Leave out the sentence markers, whose place the optional silence takes."""
    words = [entry for entry in dictionary if entry.name not in RESERVED_WORDS]
    for entry in words:
        if unknown := set(entry.phones) - skips.keys():
            raise MismatchError(
                f"the word {entry.name} has the phone {min(unknown)}, which {source} lacks; "
                "use the model's own dictionary and HMM list"
            )
    if renamed := [entry.name for entry in words if entry.text not in ("", entry.name)]:
        _log.warning(
            "a graph prints words by name, not by output symbol; %d differ, such as %s",
            len(renamed),
            renamed[0],
        )
    entries = [spelling for entry in words for spelling in _spellings(entry, skips)]
    if all(entry.word != _UNKNOWN for entry in entries):
        entries.append(Pronunciation(_UNKNOWN, (silence,)))
    return Lexicon(entries, silence)


def _spellings(entry: DictionaryEntry, skips: Mapping[str, float]) -> Iterator[Pronunciation]:
    """Spell a word with and without each of its tee models."""
    if sum(skips[phone] > 0 for phone in entry.phones) > _MAX_TEES:
        raise LimitError(f"{entry.name} has over {_MAX_TEES} tee models; split it into words")
    choices = [
        [(phone, 1 - skips[phone]), ("", skips[phone])] if skips[phone] else [(phone, 1.0)]
        for phone in entry.phones
    ]
    for choice in itertools.product(*choices):
        phones, chances = zip(*choice)
        if any(phones):
            probability = math.exp(entry.log_prob) * math.prod(chances)
            yield Pronunciation(entry.name, tuple(filter(None, phones)), probability)


def _write_model(folder: Path, transitions: TransitionModel, model: HmmSet, expand: bool) -> None:
    def write_pointer(writer: Writer) -> None:
        transitions.write(writer)
        writer.token(HMMS_TOKEN)

    if expand or (model.is_single_stream and not model.is_tied):
        used = replace(model, states=model.states[: transitions.num_pdfs])
        write_model(folder / "final.mdl", transitions, used.to_gmm())
    else:
        write_hmms(folder / HMMS_FILE, model, binary=True)
        write_object(folder / "final.mdl", write_pointer)
