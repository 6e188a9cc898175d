"""One command for each job."""

# The commands on the first screen of help, each with the flags that its own help lists first.
COMMON_FLAGS = {
    "transcribe": "format output overwrite model words grammar lm add-words speakers",
    "align": "format model lexicon speakers language",
    "train": "lexicon text language speakers check",
    "listen": "model grammar word-list json input device host port",
    "show": "output model words grammar lm add-words",
    "info": "",
    "g2p": "file lexicon model nbest probabilities missing evaluate",
}
