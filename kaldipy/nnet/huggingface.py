"""Hugging Face's CTC models of the wav2vec 2.0 family: HuBERT, WavLM, XLS-R and the like.

What decoding needs is in a model's JSON files, so torch is imported only to run the network.
"""

import importlib.util
import json
import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

from kaldipy.arrays import Floats
from kaldipy.errors import FormatError, KaldipyError, UsageError
from kaldipy.feat.frames import Framing
from kaldipy.io.text import read_text
from kaldipy.nnet.network import CtcNetwork
from kaldipy.nnet.vocabulary import CtcTokens

_log = logging.getLogger(__name__)
_loading = threading.Lock()

_MAX_TOKENS = 16_000  # each is four phones, and a topology has room for 65,535
_FULL_SCALE = 32768


@dataclass(frozen=True)
class Checkpoint:
    """A model on the Hub or in a folder, as its JSON files describe it.

    Attributes:
        name: Its name on the Hub, or its folder.
        folder: Where those files are.
        frame_length, frame_step: In samples.
    """

    name: str
    folder: Path
    vocabulary: CtcTokens
    sample_rate: int
    frame_length: int
    frame_step: int

    @classmethod
    def open(cls, name: str) -> Self:
        """Read the description, downloading it if the name is not a folder's."""
        folder = Path(name).expanduser()
        if name and folder.is_dir():
            name = str(folder.resolve())
        else:
            folder = _download_description(name)
        config = _read_json(folder / "config.json", name)
        audio = _read_json(folder / "preprocessor_config.json")
        audio = audio or _read_json(folder / "processor_config.json").get("feature_extractor", {})
        try:
            vocabulary, rate = _vocabulary(folder, config, name), audio.get("sampling_rate", 16000)
            length, step = _receptive_field(config)
            if not 0 < step <= length <= rate:
                raise ValueError(f"frames of {length} samples every {step} at {rate} Hz")
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise FormatError(
                f"hf:{name} is not a CTC model of the wav2vec 2.0 family ({error!r}); "
                "use one such as facebook/wav2vec2-base-960h"
            ) from None
        return cls(name, folder, vocabulary, rate, length, step)

    def network(self) -> CtcNetwork:
        """Load the weights, once in a process, downloading them if need be."""
        _require_extra("torch", "transformers")
        with _loading:
            return _load(self)


@cache
def _load(checkpoint: Checkpoint) -> CtcNetwork:
    import torch
    import transformers

    name, rate = checkpoint.name, checkpoint.sample_rate
    their_logs: Any = transformers.logging  # it has no annotations
    their_logs.set_verbosity_error()
    their_logs.disable_progress_bar()
    _log.info("Loading hf:%s; its first use downloads it.", name)
    with _one_line(f"cannot load hf:{name}"):
        extractor = transformers.AutoFeatureExtractor.from_pretrained(name, trust_remote_code=False)
        model, report = transformers.AutoModelForCTC.from_pretrained(
            name, trust_remote_code=False, weights_only=True, output_loading_info=True
        )
    if any(key.startswith("lm_head") for key in report["missing_keys"]):
        raise FormatError(f"hf:{name} has no trained CTC layer; use a fine-tuned model")
    model = model.float().eval()

    def forward(samples: Floats) -> Floats:
        inputs = extractor(samples / _FULL_SCALE, sampling_rate=rate, return_tensors="pt")
        with torch.inference_mode():
            return model(inputs["input_values"]).logits[0].log_softmax(-1).numpy()

    framing = Framing(checkpoint.frame_length, checkpoint.frame_step)
    return CtcNetwork(forward, framing, sample_rate=rate, dim=len(checkpoint.vocabulary.tokens))


def _download_description(name: str) -> Path:
    _require_extra("huggingface_hub")
    from huggingface_hub import snapshot_download

    with _one_line(f"hf:{name} is not a folder, and cannot be had from the Hugging Face Hub"):
        with suppress(OSError):  # what has been fetched before needs no network
            folder = Path(snapshot_download(name, allow_patterns="*.json", local_files_only=True))
            if (folder / "config.json").exists() and (folder / "vocab.json").exists():
                return folder
        return Path(snapshot_download(name, allow_patterns="*.json"))


def _vocabulary(folder: Path, config: dict[str, Any], name: str) -> CtcTokens:
    tokenizer = _read_json(folder / "tokenizer_config.json")
    columns = _read_json(folder / "vocab.json", name)
    if any(isinstance(value, dict) for value in columns.values()):  # one for each language
        columns = columns[tokenizer["target_lang"]]
    mark = tokenizer.get("word_delimiter_token") or "|"
    delimiter = columns[mark["content"] if isinstance(mark, dict) else mark]
    blank, size = config.get("pad_token_id", 0), config["vocab_size"]
    if not (0 <= blank < size <= _MAX_TOKENS and 0 <= delimiter < size and blank != delimiter):
        raise ValueError(f"{size} tokens, with the blank at {blank} and the space at {delimiter}")
    letters = {column: token for token, column in columns.items() if _is_letter(token)}
    letters |= {blank: "", delimiter: ""}
    tokens = tuple(letters.get(column, "") for column in range(size))
    if not any(tokens):
        raise ValueError("no letters")
    return CtcTokens(tokens, blank, delimiter)


def _is_letter(token: str) -> bool:
    """Leave out the likes of ``<s>`` and ``[UNK]``, and what cannot name a phone."""
    is_special = len(token) > 2 and token[0] in "<[" and token[-1] in ">]"
    return token.split() == [token] and not is_special and not token.startswith("#")


def _receptive_field(config: dict[str, Any]) -> tuple[int, int]:
    """Return a frame's length and step, from the convolutions at the network's input."""
    if config.get("add_adapter"):
        raise ValueError("an adapter changes its frame rate")
    kernels, strides = config["conv_kernel"], config["conv_stride"]
    length = 1 + sum((size - 1) * math.prod(strides[:at]) for at, size in enumerate(kernels))
    return length, math.prod(strides)


def _read_json(path: Path, needed_by: str | None = None) -> dict[str, Any]:
    if not path.exists():
        if needed_by is None:
            return {}
        raise FormatError(
            f"hf:{needed_by} has no {path.name}; use a CTC model that was saved with its "
            "tokenizer, such as facebook/wav2vec2-base-960h"
        )
    with suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(read_text(path)), dict):
            return value
    raise FormatError(f"{path} is not a JSON object; download or save the model again")


def _require_extra(*packages: str) -> None:
    if missing := [name for name in packages if importlib.util.find_spec(name) is None]:
        raise UsageError(f"hf: models need {' and '.join(missing)}; pip install 'kaldipy[neural]'")


@contextmanager
def _one_line(what: str) -> Iterator[None]:
    """Report a failure of the libraries, which raise many kinds, with messages of many lines."""
    try:
        yield
    except Exception as error:
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        raise KaldipyError(f"{what}: {reason}") from error
