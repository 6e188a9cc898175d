import numpy as np
import pytest

from kaldipy.vad.segmenter import cut_at_pauses

RATE = 2000


def bursts(seconds, spans):
    random = np.random.default_rng(0)
    samples = random.normal(500, 10, seconds * RATE).astype(np.float32)
    for start, end in spans:
        part = samples[round(start * RATE) : round(end * RATE)]
        part += random.normal(0, 2000, len(part))
    return samples


def cut(samples, block):
    blocks = (samples[start : start + block] for start in range(0, len(samples), block))
    pieces = list(cut_at_pauses(blocks, RATE, 1.0))
    for offset, part in pieces:
        assert np.array_equal(part, samples[offset : offset + len(part)])
    return [(offset / RATE, (offset + len(part)) / RATE) for offset, part in pieces]


@pytest.mark.parametrize("block", [777, 10**7])
def test_pieces_are_the_sounds_with_a_margin(block):
    spans = [(1, 4), (6, 20), (85, 95), (170, 171), (400, 410)]
    found = cut(bursts(420, spans), block)
    assert np.allclose(found, [(start - 0.4, end + 0.4) for start, end in spans], atol=0.05)


def test_endless_speech_is_cut_where_it_breathes():
    found = cut(bursts(400, [(start, start + 7.5) for start in range(0, 400, 8)]), 5000)
    assert max(end - start for start, end in found) <= 30
    assert all(end % 8 > 7.5 for _, end in found[:-1])
    assert [start for start, _ in found] == [0, *(end for _, end in found[:-1])]


def test_audio_is_read_only_a_little_ahead():
    blocks = iter([bursts(10, [(2, 8)])] * 1000)
    next(cut_at_pauses(blocks, RATE, 1.0))
    assert len(list(blocks)) > 985
