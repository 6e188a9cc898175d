"""``vosk_program MODULE MODEL [WAV_SCP]``: the usual Vosk loop, with ``vosk`` or ``kaldipy.vosk``.

Each recording gets a new recogniser. Each line of output is a key and its words. With no
recordings it only opens the model and makes one recogniser.
"""

import importlib
import json
import sys
import wave

_CHUNK_SECONDS = 0.2


def main(module: str, folder: str, wav_scp: str = "") -> None:
    vosk = importlib.import_module(module)
    vosk.SetLogLevel(-1)
    model = vosk.Model(folder)
    if not wav_scp:
        vosk.KaldiRecognizer(model, 16000)
        return
    with open(wav_scp, encoding="utf-8") as lines:
        recordings = [line.strip().split(maxsplit=1) for line in lines]
    for key, name in recordings:
        with wave.open(name) as audio:
            recognizer = vosk.KaldiRecognizer(model, audio.getframerate())
            recognizer.SetWords(True)
            results = []
            while data := audio.readframes(int(_CHUNK_SECONDS * audio.getframerate())):
                if recognizer.AcceptWaveform(data):
                    results.append(recognizer.Result())
                else:
                    recognizer.PartialResult()
            results.append(recognizer.FinalResult())
        print(key, *(json.loads(result)["text"] for result in results))


if __name__ == "__main__":
    main(*sys.argv[1:])
