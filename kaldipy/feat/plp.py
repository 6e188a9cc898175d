"""Kaldi's perceptual linear prediction front end: an all-pole model of the mel spectrum."""

from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import UsageError
from kaldipy.feat.frames import TINY
from kaldipy.feat.mel import lifter_weights
from kaldipy.feat.spectral import SpectralFrontEnd, SpectralOptions
from kaldipy.options import option


@dataclass(frozen=True, kw_only=True)
class PlpOptions(SpectralOptions):
    """Perceptual linear prediction cepstra."""

    lpc_order: int = option(12, "Poles in the model. More follow the spectrum more closely.")
    num_ceps: int = option(13, "Coefficients a frame, C0 included: at most the order plus one.")
    compress_factor: float = option(0.33333, "The power that turns intensity into loudness.")
    cepstral_lifter: float = option(
        22.0, "Evens out the coefficients' ranges; 0 leaves them alone."
    )
    cepstral_scale: float = option(1.0, "A factor on every coefficient.")


class Plp(SpectralFrontEnd):
    """The PLP front end."""

    options: PlpOptions

    def __init__(self, options: PlpOptions | None = None) -> None:
        options = options or PlpOptions()
        super().__init__(options, options.num_ceps)
        if not 1 <= options.num_ceps <= options.lpc_order + 1 <= 2 * options.num_mel_bins:
            raise UsageError(
                f"--lpc-order={options.lpc_order} must be at least --num-ceps={options.num_ceps} "
                f"less one, and under twice --num-mel-bins={options.num_mel_bins}"
            )
        self._sensitivity = _equal_loudness(self.filter_edges[1:-1]).astype(np.float32)
        self._to_autocorrelation = _inverse_transform(options.num_mel_bins, options.lpc_order)
        self._scale = options.cepstral_scale * lifter_weights(self.dim, options.cepstral_lifter)

    def _analyse(self, span: Floats) -> Floats:
        """Fit the all-pole model to each frame's loudness spectrum, and give its cepstrum."""
        filtered, energy = self._filter(span)
        loudness = np.maximum(filtered * self._sensitivity, TINY**2) ** self.options.compress_factor
        autocorrelation = np.moveaxis(loudness @ self._to_autocorrelation, -1, 0)
        predictor, error = _levinson(np.ascontiguousarray(autocorrelation))
        cepstra = _cepstra(predictor, self.dim)
        cepstra[0] = np.maximum(np.log(error), 0.0)
        scaled = np.moveaxis(cepstra, 0, -1) * self._scale
        return self._arrange(scaled.astype(np.float32, order="C"), energy)


def _equal_loudness(hertz: Doubles) -> Doubles:
    """Hermansky's approximation of the ear's sensitivity."""
    square = hertz**2
    return (square / (square + 1.6e5)) ** 2 * (square + 1.44e6) / (square + 9.61e6)


def _inverse_transform(num_filters: int, order: int) -> Doubles:
    """From filter outputs to lags 0 to `order`; the outer filters are repeated at the ends."""
    spectra = np.pad(np.eye(num_filters), ((0, 0), (1, 1)), "edge")
    return np.ascontiguousarray(np.fft.irfft(spectra)[:, : order + 1])


def _levinson(autocorrelation: Doubles) -> tuple[Doubles, Doubles]:
    """The prediction polynomial (1, a1, a2, ...) and its error. Lags run along the first axis."""
    polynomial = np.zeros_like(autocorrelation)
    polynomial[0] = 1.0
    error = autocorrelation[0].copy()
    for order in range(1, len(polynomial)):
        reflection = -(polynomial[:order] * autocorrelation[order:0:-1]).sum(axis=0) / error
        polynomial[1 : order + 1] += reflection * polynomial[order - 1 :: -1]
        error *= np.maximum(1.0 - reflection**2, 1e-5)
    return polynomial, error


def _cepstra(polynomial: Doubles, count: int) -> Doubles:
    """The cepstrum of 1 / polynomial, along the first axis. C0 is left at zero."""
    cepstra = np.zeros((count, *polynomial.shape[1:]))
    for n in range(1, count):
        shares = (np.arange(1, n) / n)[:, None, None]
        earlier = (shares * cepstra[1:n] * polynomial[n - 1 : 0 : -1]).sum(axis=0)
        cepstra[n] = -polynomial[n] - earlier
    return cepstra
