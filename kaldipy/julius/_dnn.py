"""Julius's ``-dnnconf``: a network of sigmoid layers that scores HMM states on spliced frames."""

import io
from pathlib import Path
from tokenize import TokenError

import numpy as np

from kaldipy.arrays import Array, Floats, Ints
from kaldipy.decodable import FeatureDecodable
from kaldipy.errors import FormatError, MismatchError
from kaldipy.io.streams import read_bytes
from kaldipy.io.text import JAPANESE, Line, read_lines
from kaldipy.julius._jconf import JconfToken, split_words

_SIZES = ("feature_len", "context_len", "hidden_nodes", "hidden_layers", "output_nodes")


class Dnn:
    """The network of a dnnconf file, in the place of an HTK model's Gaussians.

    Attributes:
        kind, dim: of one frame's features.
        front_end: the options that make them.
        context: how many frames are joined into one input.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines = {line.fields[0]: line for line in read_lines(path, encoding=JAPANESE)}
        self.kind = self._word("feature_type")
        options = self._words("feature_options") if "feature_options" in self._lines else []
        self.front_end = [JconfToken(word, f"{path}: ", path.parent) for word in options]
        self.dim, self.context, hidden, depth, self.num_states = map(self._count, _SIZES)
        self._layers, inputs = [], self.dim * self.context
        for number in range(1, depth + 1):
            self._layers.append(self._layer(f"W{number}", f"B{number}", inputs, hidden))
            inputs = hidden
        self._layers.append(self._layer("output_W", "output_B", inputs, self.num_states))
        self._log_priors = self._read_priors()

    def decodable(self, features: Array, *, finished: bool = True) -> FeatureDecodable:
        """Score features (frames, dim). As in Julius, ``context - 1`` fewer frames come out."""
        scores = _Scores(self)
        scores.append(features)
        if finished:
            scores.finish()
        return scores

    def log_likelihoods(self, features: Floats) -> Floats:
        """Return the natural log of posterior over prior, for each whole window of frames."""
        count = max(len(features) - self.context + 1, 0)
        values: Floats = np.hstack([features[k : k + count] for k in range(self.context)])
        for weights, bias in self._layers[:-1]:
            values = (np.tanh((values @ weights.T + bias) / 2) + 1) / 2
        values = values @ self._layers[-1][0].T + self._layers[-1][1]
        values -= values.max(axis=1, keepdims=True)
        values -= np.log(np.exp(values).sum(axis=1, keepdims=True)) + self._log_priors
        return values

    def _line(self, key: str) -> Line:
        if key not in self._lines:
            raise FormatError(f"{self._path} has no {key}; add a line for it")
        return self._lines[key]

    def _words(self, key: str) -> list[str]:
        return list(split_words(self._line(key)))[1:]

    def _word(self, key: str) -> str:
        if len(words := self._words(key)) != 1:
            raise self._line(key).error(f"expected one value after {key}")
        return words[0]

    def _count(self, key: str) -> int:
        if (count := self._line(key).integer(self._word(key))) < 1:
            raise self._line(key).error(f"{key} must be at least 1")
        return count

    def _layer(self, weights: str, bias: str, inputs: int, outputs: int) -> tuple[Floats, Floats]:
        matrix = self._values(weights, inputs * outputs).reshape(outputs, inputs)
        return matrix, self._values(bias, outputs)

    def _values(self, key: str, count: int) -> Floats:
        """Julius takes the values in the order of the file, whatever shape its header gives."""
        path = self._path.parent / self._word(key)
        data = read_bytes(path)
        stream = io.BytesIO(data)
        try:
            np.lib.format.read_magic(stream)
            *_, dtype = np.lib.format.read_array_header_1_0(stream)
        except (ValueError, SyntaxError, TokenError):
            raise FormatError(f"{path} is not a .npy file; write it with numpy.save") from None
        if dtype != "<f4" or len(data) - stream.tell() != 4 * count:
            raise MismatchError(f"{path} must hold {count:,} float32 values, by {self._path}")
        return np.frombuffer(data, np.float32, offset=stream.tell())

    def _read_priors(self) -> Floats:
        path, priors = self._path.parent / self._word("state_prior"), np.zeros(self.num_states)
        for line in read_lines(path):
            if len(line.fields) != 2 or not 0 <= line.integer(line.fields[0]) < len(priors):
                raise line.error(f"expected a state below {len(priors)}, and its prior")
            priors[int(line.fields[0])] = line.real(line.fields[1])
        if (key := "state_prior_factor") in self._lines:
            priors *= self._line(key).real(self._word(key))
        if (key := "state_prior_log10nize") in self._lines and self._word(key) in ("no", "false"):
            return (priors * np.log(10)).astype(np.float32)
        return np.log(np.where(priors > 0, priors, 1.0)).astype(np.float32)


class _Scores(FeatureDecodable):
    """Takes features, and holds their scores."""

    def __init__(self, dnn: Dnn) -> None:
        size = dnn.num_states
        super().__init__(_copy, np.empty((0, size)), dim=size, num_indices=size, finished=False)
        self._dnn, self._held = dnn, np.empty((0, dnn.dim), np.float32)

    def append(self, features: Array) -> None:
        if len(features) and features.shape[1] != self._dnn.dim:
            raise MismatchError(f"the DNN takes {self._dnn.dim} values, not {features.shape[1]}")
        features = np.vstack([self._held, features.reshape(-1, self._dnn.dim)], dtype=np.float32)
        super().append(fresh := self._dnn.log_likelihoods(features))
        self._held = features[len(fresh) :]


def _copy(scores: Floats, indices: Ints | None, out: Floats) -> None:
    out[:] = scores if indices is None else scores[:, indices]
