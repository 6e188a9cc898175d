"""The two sets of options that ``pitch.conf`` holds: of the tracker, and of its features."""

from dataclasses import astuple, dataclass, field

from kaldipy.feat.context import MAX_CONTEXT
from kaldipy.options import option, require


@dataclass(frozen=True, kw_only=True)
class PitchOptions:
    """The search for each frame's pitch."""

    sample_frequency: float = option(16000.0, "The sample rate, in Hz, that the features are for.")
    frame_length: float = option(25.0, "Milliseconds that are compared with a later stretch.")
    frame_shift: float = option(10.0, "Milliseconds from one frame to the next.")
    snip_edges: bool = option(
        True, "Keep only frames that fit in the audio. If false, give one frame a shift."
    )
    preemphasis_coefficient: float = option(0.0, "How much high frequencies are lifted, 0 to 1.")
    min_f0: float = option(50.0, "The lowest pitch, in Hz.")
    max_f0: float = option(400.0, "The highest pitch, in Hz.")
    soft_min_f0: float = option(10.0, "In Hz. More favours a pitch over its subharmonics.")
    penalty_factor: float = option(
        0.1, "The cost of a change of pitch. More gives smoother tracks."
    )
    delta_pitch: float = option(0.005, "The relative step between pitches. Finer is slower.")
    lowpass_cutoff: float = option(1000.0, "Frequencies above this, in Hz, are left out.")
    resample_frequency: float = option(4000.0, "The rate of the search: twice the cutoff or more.")
    lowpass_filter_width: int = option(1, "Zero crossings on each side of the low-pass filter.")
    upsample_filter_width: int = option(5, "Those of the filter that interpolates between lags.")
    nccf_ballast: float = option(7000.0, "More makes quiet frames follow their neighbours' pitch.")
    nccf_ballast_online: bool = option(
        False, "Judge what is quiet by the audio up to each frame, and not to the end of its chunk."
    )
    frames_per_chunk: int = option(
        0, "Take the audio in chunks of this many frames, as a decoder would; 0 takes it whole."
    )
    recompute_frame: int = option(
        500, "With chunks, search the first frames again here, when the loudness is better known."
    )
    simulate_first_pass_online: bool = option(
        False, "Give each frame as it stood after its chunk, and not as later audio corrects it."
    )
    max_frames_latency: int = option(0, "In a first pass, the most frames to hold back in doubt.")

    def __post_init__(self) -> None:
        require(
            all(0 <= value < 1e12 for value in astuple(self)),
            "the options of the pitch tracker must be finite, and 0 or more",
        )
        require(1 <= self.min_f0 < self.max_f0, "--min-f0 must be 1 or more, and below --max-f0")
        require(self.preemphasis_coefficient <= 1, "--preemphasis-coefficient must be 0 to 1")
        require(
            2 <= 2 * self.lowpass_cutoff <= min(self.sample_frequency, self.resample_frequency),
            "--lowpass-cutoff must be from 1 to half of --resample-frequency and the sample rate",
        )
        require(
            min(self.delta_pitch, self.lowpass_filter_width, self.upsample_filter_width) > 0,
            "--delta-pitch, --lowpass-filter-width and --upsample-filter-width must be positive",
        )
        require(
            self.frames_per_chunk > 0 or not self.simulate_first_pass_online,
            "--simulate-first-pass-online needs --frames-per-chunk, such as 10",
        )


@dataclass(frozen=True, kw_only=True)
class ProcessPitchOptions:
    """Which features are made of a pitch track. Their columns come in this order."""

    add_pov_feature: bool = option(True, "Give a measure of voicing, which is lower if voiced.")
    add_normalized_log_pitch: bool = option(True, "Give the log pitch, less its average nearby.")
    add_delta_pitch: bool = option(True, "Give the slope of the log pitch.")
    add_raw_log_pitch: bool = option(False, "Give the log pitch itself.")
    pov_scale: float = option(2.0, "Multiplies the voicing.")
    pov_offset: float = option(0.0, "Is added to the voicing, after its scale.")
    pitch_scale: float = option(2.0, "Multiplies the normalised log pitch.")
    delta_pitch_scale: float = option(10.0, "Multiplies the slope.")
    delta_pitch_noise_stddev: float = option(
        0.005, "Deviation of the noise that hides the slope's steps. The utterance's key seeds it."
    )
    normalization_left_context: int = option(75, "Earlier frames in the average of the log pitch.")
    normalization_right_context: int = option(75, "Later frames in it. Each one delays a stream.")
    delta_window: int = option(2, "Frames on either side of the slope. Wider is smoother.")
    delay: int = option(0, "Shift the features this many frames later, so a stream waits less.")

    def __post_init__(self) -> None:
        require(all(abs(value) < 1e12 for value in astuple(self)), "a pitch option is too large")
        require(self.dim > 0, "no pitch feature is chosen; give --add-pov-feature or another")
        require(
            min(self.normalization_left_context, self.normalization_right_context) >= 0
            and self.delta_pitch_noise_stddev >= 0,
            "the normalization contexts and --delta-pitch-noise-stddev must be 0 or more",
        )
        require(
            0 < self.delta_window <= MAX_CONTEXT and 0 <= self.delay <= MAX_CONTEXT,
            f"--delta-window must be 1 to {MAX_CONTEXT}, and --delay 0 to {MAX_CONTEXT}",
        )

    @property
    def columns(self) -> tuple[bool, ...]:
        """Whether each of the four features is chosen."""
        normalised, raw = self.add_normalized_log_pitch, self.add_raw_log_pitch
        return self.add_pov_feature, normalised, self.add_delta_pitch, raw

    @property
    def dim(self) -> int:
        """How many columns the features have."""
        return sum(self.columns)


@dataclass(frozen=True)
class PitchConfig:
    """A whole ``pitch.conf``."""

    tracking: PitchOptions = field(default_factory=PitchOptions)
    processing: ProcessPitchOptions = field(default_factory=ProcessPitchOptions)
