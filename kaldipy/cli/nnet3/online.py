"""Decode audio as a live recogniser would: a chunk at a time, with online i-vectors."""

from __future__ import annotations

import logging
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldipy.arrays import Floats
from kaldipy.cli._batch import Batch
from kaldipy.cli._decoding import LatgenOptions
from kaldipy.cli._framework import command, no_effect, was_given
from kaldipy.decoder.endpoint import Endpointer
from kaldipy.decoder.faster import FasterDecoder
from kaldipy.decoder.options import SearchOptions
from kaldipy.decoder.protocol import Hypothesis, SearchError
from kaldipy.decoder.search_graph import SearchGraph
from kaldipy.errors import KaldipyError, MismatchError
from kaldipy.feat.streaming import join
from kaldipy.fst.files import read_fst
from kaldipy.io.audio import WAVE, Audio, convert
from kaldipy.io.codecs import TOKENS
from kaldipy.io.symbols import SymbolTable
from kaldipy.io.tables import TableLookup, TableWriter
from kaldipy.lattice.core import Lattice
from kaldipy.lattice.files import LATTICE
from kaldipy.lattice.notes import Notes
from kaldipy.model.decode_options import Precision
from kaldipy.model.nnet3.online import FlagsModel
from kaldipy.model.nnet3.options import FeatureFiles, LoopedOptions
from kaldipy.model.speaker import SpeakerState
from kaldipy.options import option, require
from kaldipy.parallel.executor import map_ordered

_log = logging.getLogger(__name__)

_Result = tuple[Hypothesis, Lattice]
_Speaker = list[tuple[str, Audio | KaldipyError]]


@dataclass(frozen=True)
class _Simulation:
    chunk_length: float = option(0.18, "Seconds of audio that arrive at a time; 0 for all at once.")
    online: bool = option(True, "If false, each utterance gets the i-vector of all of its audio.")
    do_endpointing: bool = option(False, "Stop where an endpoint rule holds, and drop the rest.")

    def __post_init__(self) -> None:
        require(self.chunk_length < 1e6, "--chunk-length must be below a million seconds")


@command
def online2_wav_nnet3_latgen_faster(
    model: str,
    graph: str,
    spk2utt: str,
    audio: str,
    lattices: str,
    *,
    files: FeatureFiles,
    looped: LoopedOptions,
    simulation: _Simulation,
    options: LatgenOptions = LatgenOptions(SearchOptions(allow_partial=True)),  # noqa: B008
    precision: Precision = option("float32", "int8 weights are faster, and a little less exact."),
    num_threads_startup: int | None = no_effect(),
    debug_computation: bool | None = no_effect(),
) -> None:
    """Decode audio to lattices with an nnet3 model, as if it arrived a chunk at a time.

    Each speaker's i-vector is carried from one of their utterances to the next. The lattices'
    acoustic costs are unscaled. --num-threads counts speakers.

        online2-wav-nnet3-latgen-faster --config=conf/online.conf --frame-subsampling-factor=3 \\
          --acoustic-scale=1 final.mdl graph/HCLG.fst ark:spk2utt scp:wav.scp ark:lat.ark
    """
    require(
        bool(looped.endpoint.phone_ids) or not simulation.do_endpointing,
        "--do-endpointing needs --endpoint.silence-phones",
    )
    _report_unused(files, simulation, options)
    opened = FlagsModel(Path(), network=model, files=files, options=looped, precision=precision)
    decoder, batch = _OnlineDecoder(opened, graph, simulation, options), Batch()
    table = options.batch.word_symbol_table
    symbols, cost, frames = SymbolTable.read(table) if table else None, 0.0, 0
    with TableLookup(audio, WAVE) as recordings, TableWriter(lattices, LATTICE) as writer:
        speakers = (
            [(key, _look_up(recordings, key)) for key in keys]
            for _, keys in batch.read(spk2utt, TOKENS)
        )
        for results in map_ordered(decoder.decode, speakers, options.batch.num_threads):
            for key, (best, lattice) in batch.count(results):
                writer.write(key, lattice.with_notes(Notes()))  # as Kaldi's: no scale is implied
                if symbols is not None:
                    print(key, *symbols.symbols(best.words), file=sys.stderr)
                cost += best.graph_cost + options.search.acoustic_scale * best.acoustic_cost
                frames += len(best.alignment)
        batch.finish()
    _log.info("Overall log-likelihood per frame is %g over %d frames.", -cost / frames, frames)


def _look_up(recordings: TableLookup[Audio], key: str) -> Audio | KaldipyError:
    found = recordings.get(key)
    return KaldipyError("it has no audio") if found is None else found


def _report_unused(files: FeatureFiles, simulation: _Simulation, options: LatgenOptions) -> None:
    others = {"mfcc", "plp", "fbank"} - {files.feature_type}
    reasons = {f"{kind}_config": f"--feature-type is {files.feature_type}" for kind in others}
    if not files.add_pitch:
        reasons["online_pitch_config"] = "--add-pitch is false"
    if not files.cmvn_config:
        reasons["global_cmvn_stats"] = "--cmvn-config is not given"
    if not simulation.online:
        reasons["chunk_length"] = "--online is false"
        reasons["ivector_silence_weighting.silence_weight"] = "--online is false"
    if not options.lattice.determinize_lattice:
        reasons["determinize_lattice"] = "this command's lattices are always determinized"
    for name in filter(was_given, reasons):
        _log.warning("--%s has no effect: %s", name.replace("_", "-"), reasons[name])


class _OnlineDecoder:
    """Decodes a speaker at a time, on any number of threads."""

    def __init__(
        self, model: FlagsModel, graph: str, simulation: _Simulation, options: LatgenOptions
    ) -> None:
        self._model, self._simulation, self._options = model, simulation, options
        self._config = model.find_front_end()
        self._front_end = self._config.build()
        model.unadapted()
        self._graph = SearchGraph.from_hclg(
            read_fst(graph), model.transitions, graph_name=graph, model_name=str(model.network)
        )
        self._ends = Endpointer(model.looped.endpoint, model.transitions, model.frame_shift)
        self._local = threading.local()

    def decode(self, utterances: _Speaker) -> list[tuple[str, _Result | KaldipyError]]:
        speaker, results = self._model.new_speaker(), list[tuple[str, _Result | KaldipyError]]()
        for key, audio in utterances:
            try:
                if isinstance(audio, KaldipyError):
                    raise audio
                results.append((key, self._decode(key, self._samples(key, audio), speaker)))
            except KaldipyError as error:
                results.append((key, error))
        return results

    def _decode(self, key: str, samples: Floats, speaker: SpeakerState) -> _Result:
        if not hasattr(self._local, "decoder"):
            lattice = replace(self._options.lattice, determinize_lattice=True)
            self._local.decoder = FasterDecoder(self._graph, self._options.search, lattice=lattice)
        decoder: FasterDecoder = self._local.decoder
        decoder.start()
        scores = speaker.stream(whole=not self._simulation.online)
        for raw, is_last in self._chunks(key, samples):
            scores.accept(raw, last=is_last)
            decoder.advance(scores)
            if scores.wants_alignment:
                scores.observe(decoder.trace()[1])
            if self._simulation.do_endpointing and self._ends(decoder):
                scores.accept(raw[:0], last=True)  # the speaker keeps what was heard
                break
        if not decoder.num_frames_decoded:
            raise SearchError("it is too short for a frame")
        return decoder.best(), decoder.finish()

    def _chunks(self, key: str, samples: Floats) -> Iterator[tuple[Floats, bool]]:
        """Give each chunk's raw features, and whether it is the last."""
        seconds = self._simulation.chunk_length if self._simulation.online else 0
        size = max(1, int(seconds * self._front_end.sample_rate) if seconds > 0 else len(samples))
        stream = self._front_end.stream(key=key)
        for first in range(0, len(samples), size):
            raw, is_last = (
                stream.accept(samples[first : first + size]),
                first + size >= len(samples),
            )
            yield join([raw, stream.finish()]) if is_last else raw, is_last

    def _samples(self, key: str, audio: Audio) -> Floats:
        """Take the first channel, at the front end's rate if its options let that be changed."""
        rate = round(self._front_end.sample_rate)
        way = "down" if audio.sample_rate > rate else "up"
        if audio.sample_rate != rate and not getattr(self._config.options, f"allow_{way}sample"):
            raise MismatchError(
                f"the audio is at {audio.sample_rate} Hz, but --sample-frequency is {rate}; "
                f"put --allow-{way}sample=true in the front end's conf file"
            )
        source = convert(audio.as_source(key), sample_rate=rate, channel=0, quiet=True)
        return np.concatenate([np.empty(0, np.float32), *(block[:, 0] for block in source.blocks)])
