"""Made-up speech as bytes, and the loop that every Vosk program has."""

import json

import numpy as np

from tests.synthetic import RATE, speak

SENTENCES = [["KASO", "MI", "TOMA", "SIKE"], ["EMO", "ITA", "OSE"], ["MATE", "AKI", "KO"]]
TEXTS = [" ".join(words) for words in SENTENCES]


def with_pauses(sentences=SENTENCES, pause=1.6):
    """Return samples with a pause after each sentence but the last, and each word's times."""
    pieces, times = [], []
    for seed, words in enumerate(sentences):
        samples, spans = speak(words, seed=seed)
        start = sum(map(len, pieces)) / RATE
        times += [(start + begin, start + end) for begin, end in spans]
        pieces += [samples, np.random.default_rng(seed).normal(0, 30, int(pause * RATE))]
    return np.concatenate(pieces[:-1]).astype("<i2"), times


def said(words=SENTENCES[0]):
    return speak(words)[0].astype("<i2").tobytes()


def chunks(data, size=6400):
    return [data[at : at + size] for at in range(0, len(data), size)]


def results(recognizer, data, size=6400):
    """Return every Result and the FinalResult, parsed."""
    found = [
        recognizer.Result() for chunk in chunks(data, size) if recognizer.AcceptWaveform(chunk)
    ]
    return [json.loads(each) for each in (*found, recognizer.FinalResult())]


def texts(parsed):
    return [each["text"] for each in parsed if each["text"]]


def times(parsed):
    return [(word["start"], word["end"]) for each in parsed for word in each.get("result", [])]
