"""Open a language model of any kind, told by its first bytes."""

from dataclasses import replace

from kaldipy.errors import FormatError, MismatchError, UsageError
from kaldipy.io.streams import Name, decompressed, describe, open_input
from kaldipy.io.symbols import SymbolTable
from kaldipy.lm import arpa, bingram, carpa, mapped
from kaldipy.lm.ngram import NgramModel
from kaldipy.lm.reversal import NgramPair, as_backward, opens_with_bos

_FOREIGN = {
    b"version https://git-lfs": "a Git LFS pointer; fetch the real file with git lfs pull",
    b"mmap lm http": "a KenLM binary; give the ARPA file that it was built from",
    b"Trie Language Model": "a Sphinx binary; convert it to ARPA with sphinx_lm_convert",
    b"\xd6\xfd\xb2\x7e": "an FST, not an n-gram model; give the ARPA file that it was made from",
}


def read_lm(
    name: Name, *, symbols: SymbolTable | None = None, encoding: str | None = None
) -> NgramModel:
    """Read an ARPA file, Kaldi's ``G.carpa``, Julius's binary N-gram or our mapped file.

    Args:
        name: an extended file name. The file may be compressed.
        symbols: spells the words of a ``G.carpa``, which otherwise stay numbers.
        encoding: of the words; by default UTF-8, or failing that EUC-JP or Shift-JIS.

    Returns:
        A forward model: a backward N-gram is reversed.
    """
    found = _read(name, encoding)
    model = found.forward if isinstance(found, NgramPair) else found
    if model.numbered and symbols is not None:
        return replace(model, words=tuple(symbols.symbols(map(int, model.words))), numbered=False)
    return model


def read_ngram_pair(
    forward: Name | None = None,
    backward: Name | None = None,
    *,
    encoding: str | None = None,
    swap: bool = False,
) -> NgramPair:
    """Read the models of Julius's ``-nlr`` and ``-nrl``, or as `forward` that of its ``-d``.

    A backward ARPA model that opens its sentences with ``<s>`` has its markers swapped; `swap`
    does so whatever the model looks like.
    """
    if forward is None and backward is None:
        raise UsageError("give a forward N-gram, a backward one or both")
    models: list[NgramModel | None] = []
    for name in (forward, backward):
        found = None if name is None else _read(name, encoding)
        if isinstance(found, NgramPair):
            if forward is not None and backward is not None:
                raise UsageError(f"{name} is a binary N-gram, which takes no second model")
            return found
        if found is not None and found.numbered:
            raise MismatchError(f"{name} has numbers for words; spell them with copy-lm --words")
        models.append(found)
    first, second = models
    return NgramPair.of(first, second and as_backward(second, swap=swap or opens_with_bos(second)))


def _read(name: Name, encoding: str | None) -> NgramModel | NgramPair:
    source = describe(name)
    with open_input(name) as raw:
        stream = decompressed(raw, source)
        head = stream.peek(32)
        if head.startswith(mapped.MAGIC):
            return mapped.parse_mapped(stream, source)
        if head.startswith(carpa.MAGICS):
            return carpa.parse_carpa(stream, source)
        if head.startswith(bingram.MAGIC):
            return bingram.parse_bingram(stream, source, encoding)
        for magic, kind in _FOREIGN.items():
            if head.startswith(magic):
                raise FormatError(f"{source} is {kind}")
        return arpa.parse_arpa(stream, source, encoding)
