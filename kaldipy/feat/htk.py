"""The HTK front end as Julius runs it, from samples to the vectors that a model scores."""

import logging
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from kaldipy.arrays import Doubles, Floats
from kaldipy.feat import cleaning
from kaldipy.feat.cmvn import cmvn_stats, moments
from kaldipy.feat.context import regress, repeat_edges
from kaldipy.feat.frames import TINY, Framing
from kaldipy.feat.frontend import FrameStream, FrontEnd, as_samples
from kaldipy.feat.htk_options import TICKS, HtkOptions
from kaldipy.feat.map_cmn import MapCmn
from kaldipy.feat.mel import (
    cosine_transform,
    filter_edges,
    lifter_weights,
    triangular_filters,
    warp_edges,
)
from kaldipy.feat.streaming import Chain, ContextStream, FeatureStream, run_stream
from kaldipy.options import require

_log = logging.getLogger(__name__)

_FIRST_PEAK = 5.0  # the log energy that Julius assumes before it has heard an utterance


class HtkFrontEnd(FrontEnd):
    """Gives whole vectors of the options' kind, with deltas and normalisation.

    `compute` is Julius's buffered processing, and threads may share it. `stream` is its live
    processing: each utterance starts from the mean, loudest frame and DC offset of those before,
    so each live input needs a front end of its own.
    """

    def __init__(self, options: HtkOptions | None = None) -> None:
        self.options = options = options or HtkOptions()
        self.kind = kind = options.kind
        _check_kind(options)
        framing = Framing(
            options.frame_size,
            options.frame_step,
            remove_dc_offset=options.zero_mean_frame,
            preemphasis=options.preemphasis,
            window_type="hamming" if options.use_hamming else "rectangular",
        )
        count = options.num_coefficients
        super().__init__(
            framing, sample_rate=options.sample_frequency, dim=len(kind.columns(count))
        )
        self._num_static = count + ("0" in kind) + ("E" in kind)
        # As in Julius, with _0_N this reaches the first delta, which has slid into C0's place.
        self._num_centred = min(count + ("0" in kind), self.dim)
        self._filters = _filters(options, framing.fft_length).astype(np.float32)
        self._basis = _basis(options).astype(np.float32)
        self._noise = cleaning.read_noise(options.ss_load, framing) if options.ss_load else None
        self.cmn = MapCmn(options)
        self._loaded = self.cmn.prior.fitted(self.dim, self._num_centred)
        self._offset_remover = cleaning.OffsetRemover()
        self._energy_peak = _FIRST_PEAK

    def compute(self, samples: ArrayLike, *, key: str = "") -> Floats:
        """The float32 (frames, dim) features of a whole utterance, normalised over all of it."""
        cleaned, noise = self.clean(as_samples(samples)), self._noise
        if len(cleaned) < self.framing.length:
            return np.empty((0, self.dim), np.float32)
        if self.options.ss_calc:
            lead = int(self.options.ss_calc_length * self.sample_rate / 1000)
            noise = cleaning.measure_noise(cleaned[:lead], self.framing)
        static = run_stream(self._static_stream(noise), [cleaned])
        if "E" in self.kind and self.options.normalize_energy:
            static = self._relative_energy(static, float(static[:, -1].max()))
        features = self._add_derivatives(static)
        return self._normalize(features) if "Z" in self.kind else features

    def stream(self, *, key: str = "") -> FeatureStream:
        """Begin a live utterance, normalised by MAP-CMN."""
        options, kind = self.options, self.kind
        require(not options.ss_calc, "--ss-calc is for whole files; use mkss and --ss-load")
        stages: list[FeatureStream] = []
        if options.strip_zeros:
            stages.append(cleaning.ZeroStripper())
        if options.zero_mean:
            stages.append(self._offset_remover)
        stages.append(self._static_stream(self._noise))
        if "E" in kind and options.normalize_energy:
            stages.append(ContextStream(partial(self._track_energy, peak=self._energy_peak)))
            self._energy_peak = 0.0
        reach = options.delta_window * ("D" in kind) + options.acceleration_window * ("A" in kind)
        stages.append(ContextStream(self._add_derivatives, reach, reach))
        if "Z" in kind:
            uncentred = range(self._num_centred, self.dim)
            stages.append(self.cmn.stream(norm_vars=options.cvn, uncentred=uncentred))
        return Chain(*stages)

    def clean(self, samples: Floats) -> Floats:
        """A whole recording without runs of zeros and DC offset, as far as the options say."""
        if self.options.strip_zeros:
            samples = cleaning.strip_zeros(samples)
        return cleaning.remove_offset(samples) if self.options.zero_mean else samples

    def _static_stream(self, noise: Floats | None) -> FeatureStream:
        return FrameStream(self.framing, partial(self._analyse, noise=noise), dim=self._num_static)

    def _analyse(self, span: Floats, noise: Floats | None) -> Floats:
        """From a span of samples to the cepstra or filter outputs, then C0, then energy."""
        options = self.options
        tapered = self.framing.taper(span)
        spectra = self.framing.magnitudes(tapered)
        if noise is not None:
            spectra = cleaning.subtract_noise(
                spectra, noise, alpha=options.ss_alpha, floor=options.ss_floor
            )
        filtered = (spectra**2 if options.use_power else spectra) @ self._filters
        if self.kind.base != "MELSPEC":
            filtered = np.log(np.maximum(filtered, 1.0))
        static: Floats = filtered @ self._basis
        if "E" not in self.kind:
            return static
        energy = (
            self.framing.raw_energy(span) if options.raw_energy else np.vecdot(tapered, tapered)
        )
        return np.concatenate([static, np.log(np.maximum(energy, TINY))[..., None]], axis=-1)

    def _relative_energy(self, static: Floats, peak: float) -> Floats:
        depth = np.minimum(
            peak - static[:, -1], np.float32(self.options.silence_floor * np.log(10) / 10)
        )
        return np.column_stack([static[:, :-1], 1.0 - self.options.energy_scale * depth])

    def _track_energy(self, static: Floats, peak: float) -> Floats:
        """Normalise by the previous utterance's peak, and note this one's for the next."""
        self._energy_peak = float(static[:, -1].max(initial=self._energy_peak))
        return self._relative_energy(static, peak)

    def _add_derivatives(self, static: Floats) -> Floats:
        """Unlike Kaldi, HTK repeats the edge frames anew for each order of derivative."""
        columns = [static[:, :-1] if "N" in self.kind else static]
        derivative = static
        for letter, window in (
            ("D", self.options.delta_window),
            ("A", self.options.acceleration_window),
        ):
            if letter in self.kind:
                derivative = regress(repeat_edges(derivative, window, window), window)
                columns.append(derivative)
        return np.concatenate(columns, axis=1)

    def _normalize(self, features: Floats) -> Floats:
        mean, variance = moments(cmvn_stats(features))
        if self._loaded.mean is not None and not self.options.cvn_static:
            mean = self._loaded.mean
        features[:, : self._num_centred] -= mean[: self._num_centred]
        if self.options.cvn:
            features /= np.sqrt(
                variance if self._loaded.variance is None else self._loaded.variance
            )
        return features


def _check_kind(options: HtkOptions) -> None:
    kind = options.kind
    require(
        kind.base in ("MFCC", "FBANK", "MELSPEC") and "T" not in kind,
        f"{kind} features cannot be computed from audio; give HTK parameter files instead",
    )
    require("D" in kind or not ("A" in kind or "N" in kind), f"{kind}: _A and _N need _D")
    require("N" not in kind or "E" in kind or "0" in kind, f"{kind}: _N needs _E or _0")
    require(bool(kind.columns(options.num_coefficients)), f"{kind} without cepstra is empty")
    require("Z" in kind or not options.cvn, f"--cvn needs a kind with _Z, not {kind}")
    if "Z" not in kind and (options.cmn_load or options.cmn_save):
        _log.warning("%s has no _Z, so the CMN file is not used", kind)


def _filters(options: HtkOptions, fft_length: int) -> Doubles:
    """The (fft_length // 2 + 1, channels) weights of HTK's filters."""
    rate = TICKS / int(TICKS / options.sample_frequency + 1e-6)  # Julius keeps a whole period
    low = max(options.low_freq, 0.0)
    high = options.high_freq if options.high_freq >= 0 else rate / 2
    require(low < high < np.inf, f"the filters cannot span {low:g} to {high:g} Hz")
    edges = filter_edges(low, high, options.num_channels)
    if (factor := options.vtln_warp) != 1.0:
        require(
            factor > 0 and low <= options.vtln_low < options.vtln_high <= high,
            f"a warp must be positive, with --vtln-low and --vtln-high in {low:g} to {high:g} Hz",
        )
        stretch = 2 * factor / (1 + factor)
        edges = warp_edges(edges, factor, (stretch * options.vtln_low, stretch * options.vtln_high))
    filters = triangular_filters(edges, rate, fft_length)
    # HTK leaves out the FFT bin nearest to each end of the band.
    filters[: int(low * fft_length / rate + 1.5)] = 0.0
    filters[min(int(high * fft_length / rate + 0.5), fft_length // 2) :] = 0.0
    return filters


def _basis(options: HtkOptions) -> Doubles:
    """From the filter outputs to the cepstra, or to themselves, and then to C0 if it is wanted."""
    size = options.num_ceps + 1
    cepstra = cosine_transform(options.num_channels, size) * lifter_weights(
        size, max(options.lifter, 0)
    )
    main = cepstra[:, 1:] if options.kind.base == "MFCC" else np.eye(options.num_channels)
    return np.hstack([main, cepstra[:, :1]]) if "0" in options.kind else main
