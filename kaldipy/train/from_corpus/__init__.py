"""From a folder of recordings and transcripts to a model folder, in any language."""
