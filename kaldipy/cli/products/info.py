"""Describe files and folders."""

import logging
import shutil
import tempfile
from pathlib import Path

from kaldipy.cli._framework import command
from kaldipy.errors import KaldipyError
from kaldipy.io.specifiers import is_specifier
from kaldipy.io.streams import open_input

_log = logging.getLogger(__name__)


@command
def info(path: str, *more: str) -> int:
    """Say what a file or folder is, and how large.

    It knows models of every kind, Vosk's zips and hf:NAME among them, i-vector extractors, trees,
    topologies, graphs and FSTs, lang and data folders, language models, grammars, audio, HTK
    features, matrices, archives and script files. The content tells the kind. A PATH of - is
    standard input.

        info exp/tri3 data/train/feats.scp lat.1.gz
    """
    failed = False
    for name in (path, *more):
        try:
            facts = _describe(name.partition(":")[2] if is_specifier(name) else name)
        except KaldipyError as error:
            _log.error("%s", error)
            failed = True
            continue
        print(f"{name}: {facts.pop('kind')}")
        width = max(map(len, facts), default=0)
        for label, value in facts.items():
            print(f"  {label:<{width}}  {format(value, ',') if isinstance(value, int) else value}")
    return int(failed)


def _describe(name: str) -> dict[str, int | str]:
    from kaldipy.info.describe import describe_path

    if name != "-":
        return describe_path(name)
    # Telling a kind may take more than one reading.
    with tempfile.TemporaryDirectory() as folder, open_input(name) as stream:
        with (copy := Path(folder, "standard input")).open("wb") as file:
            shutil.copyfileobj(stream, file)
        return describe_path(copy)
