"""Folders of recordings and transcripts."""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.corpus.transcripts import Corpus, Passage, Recording, read_corpus

__all__ = ["Corpus", "Passage", "Recording", "read_corpus"]
__getattr__, __dir__ = lazy_exports(__name__)
