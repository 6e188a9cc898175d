"""From a model and a language to a decoder, its passes and its results."""
