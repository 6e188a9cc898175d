"""The options and first steps that Kaldi's MFCC, filter bank and PLP front ends share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from kaldipy.arrays import Doubles, Floats
from kaldipy.errors import UsageError
from kaldipy.feat.frames import TINY, Framing, WindowType
from kaldipy.feat.frontend import BLOCK, FrameStream, FrontEnd
from kaldipy.feat.mel import filter_edges, triangular_filters, warp_edges
from kaldipy.feat.streaming import FeatureStream
from kaldipy.options import option

_COMPILED_BLOCK = 4096  # the kernel keeps no spectra, so only the number of calls matters


@dataclass(frozen=True, kw_only=True)
class SpectralOptions:
    """Framing, mel filters and energy."""

    sample_frequency: float = option(16000.0, "The sample rate, in Hz, that the features are for.")
    frame_length: float = option(
        25.0, "Milliseconds in a frame. Longer resolves pitch and blurs time."
    )
    frame_shift: float = option(10.0, "Milliseconds from one frame to the next.")
    dither: float = option(
        1.0,
        "Deviation of the noise that keeps digital silence finite. The utterance's key seeds it.",
    )
    preemphasis_coefficient: float = option(0.97, "How much high frequencies are lifted, 0 to 1.")
    remove_dc_offset: bool = option(True, "Centre each frame's samples on zero.")
    window_type: WindowType = option("povey", "The shape that tapers each frame.")
    blackman_coeff: float = option(0.42, "The constant term of the blackman window.")
    round_to_power_of_two: bool = option(
        True, "Pad frames with zeros to a size the FFT is fast at."
    )
    snip_edges: bool = option(
        True,
        "Keep only frames that fit in the audio. If false, mirror the ends: one frame a shift.",
    )
    allow_downsample: bool = option(False, "Resample table input whose rate is higher.")
    allow_upsample: bool = option(False, "Resample table input whose rate is lower.")
    num_mel_bins: int = option(23, "The number of triangular filters.")
    low_freq: float = option(20.0, "Where the lowest filter begins, in Hz.")
    high_freq: float = option(
        0.0, "Where the highest filter ends, in Hz; 0 or less counts from Nyquist."
    )
    vtln_warp: float = option(1.0, "The filters' frequencies are divided by this factor.")
    vtln_low: float = option(100.0, "The warp's lower knee, in Hz.")
    vtln_high: float = option(-500.0, "The warp's upper knee, in Hz; below 0 counts from Nyquist.")
    use_energy: bool = option(True, "Put the frame's log energy in the place of C0.")
    energy_floor: float = option(
        0.0, "The least energy a frame may have. Try 1 when dither is off."
    )
    raw_energy: bool = option(True, "Measure energy before pre-emphasis and the window, not after.")
    htk_compat: bool = option(False, "Lay vectors out as HTK does, with energy or C0 last.")
    compiled: bool | None = option(
        None,
        "Use a kernel that is three times as fast, but takes half a second to load. "
        "By default the commands do so for an hour of audio or more.",
    )


class SpectralFrontEnd(FrontEnd):
    """A front end that begins with mel filter energies. Threads may share one."""

    def __init__(self, options: SpectralOptions, dim: int, *, power: bool = True) -> None:
        if not 0.0 <= options.dither < np.inf:
            raise UsageError(f"--dither must be 0 or more, not {options.dither}")
        framing = _framing(options)
        super().__init__(framing, sample_rate=options.sample_frequency, dim=dim)
        self.options = options
        self.filter_edges = _edges(options)
        filters = triangular_filters(self.filter_edges, self.sample_rate, framing.fft_length)
        if not filters.any(axis=0).all():
            raise UsageError(
                f"--num-mel-bins={options.num_mel_bins} leaves a filter without any FFT bin: "
                "use fewer, or longer frames"
            )
        self._filters = filters.astype(np.float32)
        self._power = power
        self._kernel = None
        if options.compiled and power and framing.fft_length.bit_count() == 1:
            from kaldipy.feat._filter_kernel import CompiledFilters

            self._kernel = CompiledFilters(framing, self._filters)

    def stream(self, *, key: str = "") -> FeatureStream:
        """Begin an utterance that arrives in chunks. Its frames equal those of `compute`."""
        return FrameStream(
            self.framing,
            self._analyse,
            dim=self.dim,
            dither=self.options.dither,
            key=key,
            block=_COMPILED_BLOCK if self._kernel else BLOCK,
        )

    @abstractmethod
    def _analyse(self, span: Floats) -> Floats:
        """Map a span of samples to its features, (tiles, TILE, dim)."""

    def _filter(self, span: Floats) -> tuple[Floats, Floats | None]:
        """The filters' outputs, and the frames' log energy if the options ask for it."""
        options, framing = self.options, self.framing
        if self._kernel is not None:
            filtered, raw, tapered = self._kernel(span)
            energy = raw if options.raw_energy else tapered
        else:
            tapered = framing.taper(span)
            spectra = framing.magnitudes(tapered)
            if self._power:
                spectra *= spectra
            filtered = spectra @ self._filters
            if not options.use_energy:
                return filtered, None
            energy = framing.raw_energy(span) if options.raw_energy else np.vecdot(tapered, tapered)
        if not options.use_energy:
            return filtered, None
        return filtered, np.log(np.maximum(energy, max(options.energy_floor, TINY)))

    def _arrange(self, cepstra: Floats, energy: Floats | None) -> Floats:
        """Put the energy in the place of C0, and that place last for HTK."""
        if energy is not None:
            cepstra[..., 0] = energy
        return np.roll(cepstra, -1, axis=-1) if self.options.htk_compat else cepstra


def _framing(options: SpectralOptions) -> Framing:
    sizes = np.array([options.frame_length, options.frame_shift]) * options.sample_frequency / 1000
    if not (np.isfinite(sizes).all() and options.sample_frequency > 0):
        raise UsageError("--sample-frequency, --frame-length and --frame-shift must be positive")
    length, shift = (int(size + 1e-6) for size in sizes)
    return Framing(
        length,
        shift,
        snip_edges=options.snip_edges,
        round_to_power_of_two=options.round_to_power_of_two,
        remove_dc_offset=options.remove_dc_offset,
        preemphasis=options.preemphasis_coefficient,
        window_type=options.window_type,
        blackman_coeff=options.blackman_coeff,
    )


def _edges(options: SpectralOptions) -> Doubles:
    nyquist = options.sample_frequency / 2
    low = options.low_freq
    high = options.high_freq if options.high_freq > 0 else nyquist + options.high_freq
    if not 0 <= low < high <= nyquist:
        raise UsageError(
            f"the filters span {low:g} to {high:g} Hz, which must lie within 0 to {nyquist:g} Hz: "
            "check --low-freq, --high-freq and --sample-frequency"
        )
    if not 3 <= options.num_mel_bins <= 1024:
        raise UsageError(f"--num-mel-bins must be 3 to 1024, not {options.num_mel_bins}")
    edges = filter_edges(low, high, options.num_mel_bins)
    factor = options.vtln_warp
    if factor == 1.0:
        return edges
    upper = options.vtln_high if options.vtln_high >= 0 else nyquist + options.vtln_high
    knees = options.vtln_low * max(1.0, factor), upper * min(1.0, factor)
    if not (low < options.vtln_low and upper < high and knees[0] < knees[1]):
        raise UsageError(
            f"cannot warp by {factor:g} between {options.vtln_low:g} and {upper:g} Hz: the factor "
            f"must be near 1, and --vtln-low and --vtln-high inside {low:g} to {high:g} Hz"
        )
    return warp_edges(edges, factor, knees)
