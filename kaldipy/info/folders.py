"""Describe the folders of models, graphs, lexicons and corpora, told by the files in them."""

from collections.abc import Callable
from pathlib import Path

from kaldipy.errors import FormatError
from kaldipy.feat.config import read_front_end
from kaldipy.info import files, models, networks
from kaldipy.info.facts import Facts, front_end, length_of_time, some
from kaldipy.io.datadir import DataDir
from kaldipy.lang.dictionary import Dictionary
from kaldipy.lang.folder import Lang
from kaldipy.lang.lexicon import Lexicon
from kaldipy.lang.phones import has_positions, real_phones, strip_position
from kaldipy.model.base import Model
from kaldipy.model.loaders import nnet3
from kaldipy.model.loaders.huggingface import CtcModel
from kaldipy.model.loaders.kaldi import KaldiModel
from kaldipy.model.nnet3.model import Nnet3Model


def describe_folder(folder: Path) -> Facts:
    """Describe a folder of any known kind."""
    if isinstance(model := nnet3.load(folder), Nnet3Model):
        return networks.model_folder(model)
    for name, describer in _KINDS.items():
        if (folder / name).is_file():
            return describer(folder)
    raise FormatError(
        f"{folder} is no model, graph, lang, dictionary or data folder: it has none of "
        f"{', '.join(_KINDS)}; name a file in it"
    )


def describe_network(name: Path) -> Facts:
    """Describe ``hf:NAME``, without reading its weights."""
    model = Model.open(name)
    assert isinstance(model, CtcModel)
    network, letters = model.checkpoint, sorted(model.checkpoint.vocabulary.letters)
    return {
        "kind": "CTC network",
        "tokens": len(network.vocabulary.tokens),
        "letters": f"{len(letters):,} ({some(letters)})",
        "sample rate": f"{network.sample_rate} Hz",
        "frame shift": f"{1000 * network.frame_step / network.sample_rate:g} ms",
        "language model": str(model.lm_path),
    }


def _model(folder: Path) -> Facts:
    model, facts = KaldiModel(folder), models.kaldi_model(folder / "final.mdl")
    facts["kind"] = f"model folder: {facts['kind']}"
    if (folder / "tree").exists():
        facts["context width"] = model.tree.context_width
    facts["front end"] = front_end(model.front_end)
    facts["speaker-adapted"] = "yes" if (folder / "final.alimdl").exists() else "no"
    if (folder / "lexicon.txt").exists():
        facts["lexicon"] = _lexicon(model.lexicon)
    if any(folder.glob("lm.*")):
        facts["language model"] = f"order {model.lm.order}, {sum(model.lm.counts):,} n-grams"
    if graphs := sorted(path.parent.name for path in folder.glob("graph*/HCLG.fst")):
        facts["graphs"] = some(graphs)
    if defaults := model.settings.section("decode"):
        facts["decoding"] = " ".join(f"{flag}={value}" for flag, value in defaults.items())
    return facts


def _graph(folder: Path) -> Facts:
    return files.fst(folder / "HCLG.fst") | {"kind": "graph folder"}


def _lookahead_graph(folder: Path) -> Facts:
    facts: Facts = {"kind": "graph folder, composed while searching"}
    for name in ("HCLr.fst", "Gr.fst"):
        facts[name] = "{states:,} states, {arcs:,} arcs".format_map(files.fst(folder / name))
    return facts


def _lang(folder: Path) -> Facts:
    lang = Lang.read(folder)
    phones = list(dict.fromkeys(map(strip_position, real_phones(lang.phones))))
    facts: Facts = {
        "kind": "lang folder",
        "word symbols": len(lang.words),
        "unknown word": lang.words.symbol(lang.oov),
        "phones": f"{len(phones)} ({some(phones)})",
        "position-dependent": "yes" if has_positions(lang.phones) else "no",
        "G.fst": "none",
    }
    if (folder / "G.fst").exists():
        facts["G.fst"] = "{states:,} states, {arcs:,} arcs".format_map(files.fst(folder / "G.fst"))
    return facts


def _dictionary(folder: Path) -> Facts:
    return {"kind": "dictionary folder", "lexicon": _lexicon(Dictionary.read(folder).lexicon)}


def _data(folder: Path) -> Facts:
    data = DataDir.read(folder)
    facts: Facts = {
        "kind": "data folder",
        "utterances": len(data.utt2spk),
        "speakers": len(data.spk2utt),
    }
    if "utt2dur" in data.tables:
        facts["duration"] = length_of_time(sum(map(float, data.table("utt2dur").values())))
    if "text" in data.tables:
        words = [word for sentence in data.text.values() for word in sentence]
        facts["words"] = f"{len(words):,} ({len(set(words)):,} distinct)"
    if "feats.scp" in data.tables:
        facts["front end"] = front_end(read_front_end(data.settings))
    return facts | {"tables": " ".join(sorted(data.tables))}


def _lexicon(lexicon: Lexicon) -> str:
    words, entries, phones = map(len, (lexicon.by_word, lexicon.entries, lexicon.phones))
    return f"{words:,} words, {entries:,} pronunciations, {phones} phones"


_KINDS: dict[str, Callable[[Path], Facts]] = {
    "final.mdl": _model,
    "HCLG.fst": _graph,
    "HCLr.fst": _lookahead_graph,
    "final.ie": lambda folder: networks.extractor(folder / "final.ie"),
    "L.fst": _lang,
    "nonsilence_phones.txt": _dictionary,
    **dict.fromkeys(("wav.scp", "feats.scp", "utt2spk"), _data),
    "vocab.json": lambda folder: describe_network(Path(f"hf:{folder.resolve()}")),
}
