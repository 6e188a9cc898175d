"""Kaldi's MFCC and filter bank front ends."""

from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.errors import UsageError
from kaldipy.feat.frames import TINY
from kaldipy.feat.mel import cosine_transform, lifter_weights
from kaldipy.feat.spectral import SpectralFrontEnd, SpectralOptions
from kaldipy.options import option


@dataclass(frozen=True, kw_only=True)
class MfccOptions(SpectralOptions):
    """Mel-frequency cepstral coefficients."""

    num_ceps: int = option(
        13, "Coefficients a frame, C0 included. More keep finer spectral detail."
    )
    cepstral_lifter: float = option(
        22.0, "Evens out the coefficients' ranges; 0 leaves them alone."
    )


@dataclass(frozen=True, kw_only=True)
class FbankOptions(SpectralOptions):
    """Mel filter bank energies."""

    use_energy: bool = option(False, "Add the frame's log energy as one more column.")
    use_log_fbank: bool = option(True, "Take the logarithm of each filter's output.")
    use_power: bool = option(True, "Filter the power spectrum. If false, filter the magnitudes.")


class Mfcc(SpectralFrontEnd):
    """The MFCC front end: `Mfcc(MfccOptions(use_energy=False)).compute(samples)`.

    >>> from kaldipy.io import read_audio
    >>> audio = read_audio("docs/hello.flac", sample_rate=16000)
    >>> Mfcc(MfccOptions(num_ceps=20)).compute(audio.samples[:16000]).shape
    (98, 20)
    """

    def __init__(self, options: MfccOptions | None = None) -> None:
        options = options or MfccOptions()
        super().__init__(options, options.num_ceps)
        if not 1 <= options.num_ceps <= options.num_mel_bins:
            raise UsageError(
                f"--num-ceps={options.num_ceps} must be between 1 and "
                f"--num-mel-bins={options.num_mel_bins}"
            )
        basis = cosine_transform(options.num_mel_bins, options.num_ceps)
        basis *= lifter_weights(options.num_ceps, options.cepstral_lifter)
        if not options.htk_compat:
            basis[:, 0] /= np.sqrt(2.0)  # Kaldi's transform is orthonormal
        self._basis = basis.astype(np.float32)

    def _analyse(self, span: Floats) -> Floats:
        """Take the cosine transform of the log filter energies."""
        filtered, energy = self._filter(span)
        return self._arrange(np.log(np.maximum(filtered, TINY)) @ self._basis, energy)


class Fbank(SpectralFrontEnd):
    """The filter bank front end.

    >>> stream = Fbank().stream()
    >>> [stream.accept(chunk).shape for chunk in np.zeros((2, 1600))]
    [(8, 23), (10, 23)]
    """

    options: FbankOptions

    def __init__(self, options: FbankOptions | None = None) -> None:
        options = options or FbankOptions()
        super().__init__(
            options, options.num_mel_bins + options.use_energy, power=options.use_power
        )

    def _analyse(self, span: Floats) -> Floats:
        """Give the filter energies, beside the frame's energy if that is wanted."""
        filtered, energy = self._filter(span)
        if self.options.use_log_fbank:
            filtered = np.log(np.maximum(filtered, TINY))
        if energy is None:
            return filtered
        columns = [energy[..., None], filtered]
        return np.concatenate(columns[::-1] if self.options.htk_compat else columns, axis=-1)
