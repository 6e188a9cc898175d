"""Make one folder that holds all that recognition needs, and no more."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

from kaldipy.errors import MismatchError
from kaldipy.io.streams import Name, atomic_folder
from kaldipy.lang.folder import Lang
from kaldipy.lang.lexicon import write_lexicon
from kaldipy.lang.phones import real_phones, strip_position
from kaldipy.lm.files import read_lm
from kaldipy.lm.mapped import write_mapped
from kaldipy.model.decode_options import DecodeOptions
from kaldipy.model.loaders.kaldi import KaldiModel, open_folder
from kaldipy.options import format_options, require

# What only training reads, and what an earlier packing wrote.
_LEFT_OUT = re.compile(
    r"\..*|.*\.\d+(\.gz)?|\d+\.(mdl|occs|mat)|.*\.(log|qst|int)|lm\..*"
    r"|final\.occs|full\.mat|num_jobs|failed\.txt|training\.stamp"
)


def pack_model(
    experiment: Name, lang: Name, lm: Name, output: Name, options: DecodeOptions | None = None
) -> KaldiModel:
    """Copy a trained system to `output`, with the lang folder's lexicon and an n-gram model.

    `options` become the folder's defaults for decoding.
    """
    model, source = open_folder(experiment), Lang.read(lang)
    require(
        Path(output).resolve() != model.folder.resolve(),
        f"{output} is the experiment folder itself; name a new folder",
    )
    if (model.folder / "phones.txt").exists() and not (
        real_phones(source.phones).items() <= real_phones(model.phones).items()
    ):
        raise MismatchError(
            f"{lang} numbers its phones otherwise than {experiment}; "
            "give the lang folder that it was trained with"
        )
    silence = dict.fromkeys(map(strip_position, source.phones.symbols(source.silence)))
    facts = replace(
        model.facts,
        silence_phones=" ".join(silence),
        optional_silence=source.lexicon.optional_silence or "",
        silence_probability=round(source.lexicon.silence_probability, 4),
        unknown_word=source.words.symbol(source.oov),
    )
    decoding = (options or DecodeOptions()).over(model.decode_defaults)
    settings = model.settings.with_section("model", format_options(facts))
    with atomic_folder(output) as new:
        shutil.copyfile(source.folder / "phones.txt", new / "phones.txt")
        for path in model.folder.iterdir():
            if path.is_file() and not _LEFT_OUT.fullmatch(path.name):
                shutil.copyfile(path, new / path.name)
        write_lexicon(source.lexicon, new / "lexicon.txt")
        write_mapped(read_lm(lm, symbols=source.words), new / "lm.bin")
        settings.with_section("decode", format_options(decoding)).write(new)
    return open_folder(output)
