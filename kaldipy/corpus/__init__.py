"""Folders of recordings and transcripts.

>>> import pathlib, shutil
>>> pathlib.Path("talks/ann").mkdir(parents=True)
>>> _ = shutil.copy("docs/hello.flac", "talks/ann")
>>> _ = pathlib.Path("talks/ann/hello.txt").write_text("Good morning.")
>>> [(each.name, each.passages[0].text) for each in read_corpus("talks").recordings]
[('ann/hello', 'Good morning.')]
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.corpus.transcripts import Corpus, Passage, Recording, read_corpus

__all__ = ["Corpus", "Passage", "Recording", "read_corpus"]
__getattr__, __dir__ = lazy_exports(__name__)
