"""Give a lang folder its G.fst, from an n-gram language model."""

import logging
import shutil
from pathlib import Path

from kaldipy.fst.core import Fst
from kaldipy.fst.files import write_fst
from kaldipy.fst.stochastic import stochasticity
from kaldipy.io.streams import Name, atomic_folder
from kaldipy.lang.folder import Lang
from kaldipy.lm.files import read_lm
from kaldipy.lm.to_fst import lm_to_fst

_log = logging.getLogger(__name__)

_FILES = ("phones.txt", "words.txt", "topo", "L.fst", "L_disambig.fst", "oov.int", "oov.txt")


def read_lm_fst(lang: Lang, lm: Name) -> Fst:
    """Read a language model as G, with its unknown word standing for the lang folder's."""
    model = read_lm(lm, symbols=lang.words)
    return lm_to_fst(model, lang.words, unknown_word=lang.words.symbol(lang.oov))


def format_lm(lang: Name, lm: Name, folder: Name) -> Lang:
    """Copy a lang folder to `folder`, which may be the same, and add the model as G.fst."""
    source = Lang.read(lang)
    grammar = read_lm_fst(source, lm)
    with atomic_folder(folder) as new:
        if source.folder.resolve() != Path(folder).resolve():
            for name in _FILES:
                shutil.copyfile(source.folder / name, new / name)
            (new / "phones").mkdir()
            for path in filter(Path.is_file, (source.folder / "phones").iterdir()):
                shutil.copyfile(path, new / "phones" / path.name)
        write_fst(grammar, new / "G.fst")
    _log.info("G: %s; stochasticity %.3g %.3g", grammar, *stochasticity(grammar))
    return Lang.read(folder)
