"""Vosk's API, over every streaming kind of model. Import it in the place of ``vosk``.

>>> import json
>>> from kaldipy.io import read_audio
>>> recognizer = KaldiRecognizer(Model(), 16000, '["good morning", "good night"]')
>>> samples = read_audio("docs/hello.flac", sample_rate=16000).samples[:16000]
>>> ended = recognizer.AcceptWaveform(samples.astype("<i2").tobytes())
>>> json.loads(recognizer.FinalResult())
{'text': 'good morning'}
"""

from typing import TYPE_CHECKING

from kaldipy._exports import lazy_exports

if TYPE_CHECKING:
    from kaldipy.vosk.folders import (
        MODEL_DIRS,
        MODEL_LIST_URL,
        MODEL_PRE_URL,
        list_languages,
        list_models,
    )
    from kaldipy.vosk.model import Model, SetLogLevel
    from kaldipy.vosk.recognizer import EndpointerMode, KaldiRecognizer
    from kaldipy.vosk.unsupported import (
        BatchModel,
        BatchRecognizer,
        GpuInit,
        GpuThreadInit,
        Processor,
        SpkModel,
    )

__all__ = [
    "MODEL_DIRS",
    "MODEL_LIST_URL",
    "MODEL_PRE_URL",
    "BatchModel",
    "BatchRecognizer",
    "EndpointerMode",
    "GpuInit",
    "GpuThreadInit",
    "KaldiRecognizer",
    "Model",
    "Processor",
    "SetLogLevel",
    "SpkModel",
    "list_languages",
    "list_models",
]
__getattr__, __dir__ = lazy_exports(__name__)
