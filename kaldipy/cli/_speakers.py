"""Commands that carry a state through each speaker's utterances."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from kaldipy.arrays import Floats
from kaldipy.cli._batch import Batch
from kaldipy.io.codecs import MATRIX, TOKENS
from kaldipy.io.tables import TableLookup, read_table

S = TypeVar("S")


def convert_by_speaker(
    spk2utt: str,
    features: str,
    function: Callable[[str, Floats, S | None], tuple[Floats, S]],
    output: str,
) -> None:
    """Write the matrix of ``function(key, frames, state)``, which also gives the next state.

    A speaker's first state is None, and an utterance that fails leaves the state as it was.
    """
    batch = Batch()

    def convert_all(keys: list[str]) -> Iterator[tuple[str, Floats]]:
        state: S | None = None

        def convert(key: str, _: None) -> Floats:
            nonlocal state
            result, state = function(key, table[key], state)
            return result

        return batch.map(convert, ((key, None) for key in keys))

    with TableLookup(features, MATRIX) as table:
        results = (entry for _, keys in read_table(spk2utt, TOKENS) for entry in convert_all(keys))
        batch.write(results, output, MATRIX)
