"""A CTC model's description, and scores that it might have given."""

import json

import numpy as np

TOKENS = "_|ABC"  # the blank, the space and three letters
LM = """\\data\\
ngram 1=7
ngram 2=2
\\1-grams:
-99 <s> -0.2
-0.8 </s>
-0.6 A -0.3
-0.9 AA
-0.7 ab
-1.1 CAB
-1.5 ZOO
\\2-grams:
-0.1 <s> A
-0.2 A ab
\\end\\
"""


def write_description(folder):
    config = {"vocab_size": 6, "pad_token_id": 0, "conv_kernel": [10, 79], "conv_stride": [5, 64]}
    columns = {"<pad>": 0, "|": 1, "A": 2, "B": 3, "C": 4, "<unk>": 5}
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "vocab.json").write_text(json.dumps(columns))
    (folder / "lm.arpa").write_text(LM)
    return folder


def scores_of(frames):
    """Log-posteriors that are sure of one token a frame."""
    scores = np.full((len(frames), 6), -14.0, np.float32)
    scores[np.arange(len(frames)), [TOKENS.index(token) for token in frames]] = 0
    return scores
