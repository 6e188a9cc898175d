"""A model whose phones, words and tree lie wherever its folder has them, or only in its graph."""

from kaldipy.model.base import Model


class GraphWordsModel(Model):
    """The base of Vosk's and Kaldi's neural models. It needs `transitions` and `graph_folder`."""
