"""Text normalisation: from words as people type them to those of a lexicon."""
