"""Live recognition, and the client that feeds its servers."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, cast

from kaldipy.cli._framework import command, was_given
from kaldipy.cli._given import given_fields, refuse_given
from kaldipy.errors import KaldipyError
from kaldipy.live.options import ServerLimits, StreamOptions
from kaldipy.model.decode_options import DecodeOptions, NetworkFlags
from kaldipy.options import flag_name, option, require
from kaldipy.search.two_pass_flags import WORD_FLAGS, TwoPassFlags

if TYPE_CHECKING:
    from kaldipy.live.engine import Engine
    from kaldipy.live.protocols import Protocol
    from kaldipy.live.sources import Source

_log = logging.getLogger(__name__)

_SERVERS = ("adinnet", "vecnet", "outprobnet")
_FILES = ("audio", "raw", "features", "outprob")
_DETECTOR_FLAGS = {
    "level": ("level", "zero_crossings"),
    "gmm": ("gmm_margin", "gmm_up", "gmm_down"),
}


@dataclass(frozen=True)
class _Input:
    input: str = option(
        "",
        "audio, raw (16-bit little-endian), features or outprob (HTK files), mic, adinnet, vecnet, "
        "outprobnet, or a plug-in's name. By default audio if files are named, and else mic.",
    )
    file_list: str = option("", "A file that names further files, one a line.")
    raw_rate: int | None = option(None, "The sample rate of raw input. By default the model's.")
    device: str | None = option(None, "The microphone's number, or a part of its name.")
    host: str = option("127.0.0.1", "Where a server listens; 0.0.0.0 opens it to the network.")
    port: int | None = option(None, "Its port. By default 5530 for adinnet, and else 5531.")


@command
def listen(
    *files: str,
    model: str = option(
        "", "A model folder, its zip, or an HTK model. By default the built-in one."
    ),
    decoder: Literal["graph", "two-pass"] | None = option(
        None, "By default graph for an nnet3 model or a model's own words, and else two-pass."
    ),
    graph: str = option("", "A graph folder. By default the model's."),
    feature_config: str = option("", "A Kaldi folder's front end: its conf/mfcc.conf."),
    network: NetworkFlags,
    json_: bool = option(False, "Print every event as a line of JSON."),
    gmm: str = option("", "HTK GMMs that name each utterance's kind of sound."),
    gmm_reject: str = option("", "The names of those that are not speech, joined by commas."),
    plugins: str = option("", "Plug-ins, joined by commas: folders, .py files or installed names."),
    origin: _Input,
    options: StreamOptions,
    limits: ServerLimits,
    decoding: DecodeOptions,
    flags: TwoPassFlags,
) -> int:
    """Recognise speech as it arrives, from the microphone, a pipe, files or the network.

    It prints each utterance's start, end and words. A server recognises each client apart. So
    that it keeps up, --max-active is 2500 unless it is given or the model has its own.

        kaldipy listen
        arecord -f S16_LE -r 16000 | kaldipy listen --grammar=commands.jsgf -
        kaldipy listen --input=adinnet --json
    """
    from kaldipy.live.protocols import serve_sources
    from kaldipy.live.report import Printer
    from kaldipy.live.sounds import SoundClassifier
    from kaldipy.live.sources import read_file_list
    from kaldipy.live.stream import Stream, precompile
    from kaldipy.model.loaders.htk import HtkModel

    names = [*files, *map(str, read_file_list(origin.file_list) if origin.file_list else ())]
    kind = origin.input or ("audio" if files or origin.file_list else "mic")
    _refuse_unused(kind, names, options, limits)
    require(bool(gmm) or not gmm_reject, "--gmm-reject needs --gmm")
    if was_given("tail_margin") and options.endpoint_rules is None:
        options = replace(options, endpoint_rules=False)
    parts = {"feature_config": feature_config, **vars(network)}
    engine = _open_engine(model, parts, flags, decoder, decoding, graph, plugins)
    rejected = filter(None, gmm_reject.split(","))
    sounds = SoundClassifier(HtkModel.open(gmm), rejected) if gmm else None
    Stream(engine, options, sounds=sounds)  # bad options stop the command, not each input
    if kind not in _FILES or "-" in names:
        precompile(engine)
    printer = Printer(as_json=json_, with_source=len(names) > 1 or kind in _SERVERS)

    def hear(source: Source) -> None:
        stream = Stream(engine, options, kind=source.kind, sounds=sounds)
        for event in stream.events(source.chunks):
            printer.show(source.name, event)

    if kind not in _SERVERS:
        return _each(hear, _sources(engine, kind, names, origin))
    host, port = origin.host, origin.port
    shift = engine.models["default"].row_shift("scores" if kind == "outprobnet" else "features")
    server = serve_sources(
        cast("Protocol", kind), hear, host=host, port=port, limits=limits, frame_shift=shift
    )
    with server:
        server.wait()
    return 0


@command
def send_live(
    *files: str,
    to: Literal["adinnet", "vecnet", "outprobnet"] = option(
        "adinnet", "adinnet takes audio; the others take HTK files of features and of log10 scores."
    ),
    host: str = option("127.0.0.1", "Where the server is."),
    port: int | None = option(None, "Its port. By default 5530 for adinnet, and else 5531."),
    sample_rate: int = option(16000, "The rate of the server's model; audio is resampled to it."),
    frame_shift: float = option(10.0, "Milliseconds from one vector to the next."),
    real_time: bool = option(False, "Send no faster than the sound was made."),
) -> int:
    """Send files to 'kaldipy listen' or to Julius, each as one segment.

    The words appear on the server's side.

        send-live a.wav b.flac
        send-live --to=outprobnet a.outprob
    """
    from kaldipy.live.protocols import Sender
    from kaldipy.live.sources import audio_file, vector_file

    is_audio = to == "adinnet"
    require(bool(files), "name the files to send")
    require(sample_rate > 0 and 0 < frame_shift < 1e6, "give a positive rate and frame shift")
    unused = "frame_shift" if is_audio else "sample_rate"
    require(not was_given(unused), f"{flag_name(unused)} does not apply to {to}")
    period = 1 / sample_rate if is_audio else frame_shift / 1000
    with Sender(to, host, port, period=period, real_time=real_time) as sender:

        def send(source: Source) -> None:
            for chunk in source.chunks:
                assert chunk is not None
                sender.send(chunk)
            sender.end_segment()

        return _each(
            send, (audio_file(f, sample_rate) if is_audio else vector_file(f) for f in files)
        )


def _each(handle: Callable[[Source], None], sources: Iterable[Source]) -> int:
    """Handle every source, whatever becomes of the others; return the exit status."""
    status = 0
    for source in sources:
        try:
            handle(source)
        except KaldipyError as error:
            _log.error("%s", error if source.name in str(error) else f"{source.name}: {error}")
            status = 1
    return status


def _open_engine(
    model: str,
    parts: dict[str, Any],
    flags: TwoPassFlags,
    decoder: Literal["graph", "two-pass"] | None,
    decoding: DecodeOptions,
    graph: str,
    plugins: str,
) -> Engine:
    from pathlib import Path

    from kaldipy.live.engine import Engine
    from kaldipy.live.plugins import Plugins
    from kaldipy.model.base import Model
    from kaldipy.model.loaders.registry import is_on_hub, locate_model

    names = list(filter(None, plugins.split(",")))
    folders = [name for name in names if Path(name).is_dir()]
    loaded = Plugins.load(folders, [name for name in names if name not in folders])
    tuning = ", ".join(flag_name(name) for name in given_fields(flags) if name not in WORD_FLAGS)
    cure = f"{tuning}: only for the two-pass search; see --acoustic-scale and --word-ins-penalty"
    require(not tuning or not (graph or decoder == "graph"), cure)
    if tuning and not (decoder or is_on_hub(locate_model(model))):
        require(Model.open(model, **parts).other_words_decoder == "two-pass", cure)
    decoder = "two-pass" if tuning else decoder
    return Engine.open(
        model, flags, decoder=decoder, decoding=decoding, graph=graph, plugins=loaded, **parts
    )


def _sources(engine: Engine, kind: str, names: list[str], origin: _Input) -> Iterable[Source]:
    from kaldipy.live.sources import audio_file, microphone, vector_file

    rate = engine.models["default"].sample_rate
    if kind == "mic":
        return [microphone(rate, origin.device)]
    if kind in ("features", "outprob"):
        return (vector_file(name, "scores" if kind == "outprob" else "features") for name in names)
    if kind in _FILES:
        raw: Literal["<"] | None = "<" if kind == "raw" else None
        return (audio_file(name, rate, raw=raw, raw_rate=origin.raw_rate) for name in names)
    known = ", ".join([*_FILES, "mic", *_SERVERS, *engine.plugins.inputs])
    require(kind in engine.plugins.inputs, f"--input is {kind!r}; choose from {known}")
    return (engine.plugins.source(kind, name, rate) for name in names or [""])


def _refuse_unused(
    kind: str, names: list[str], options: StreamOptions, limits: ServerLimits
) -> None:
    require(bool(names) or kind not in _FILES, "name the files, or - for standard input")
    require(not names or kind not in ("mic", *_SERVERS), f"--input={kind} takes no files")
    if kind not in _SERVERS:
        refuse_given(limits, "only for a server")
    require(
        not (options.endpoint_rules and was_given("tail_margin")),
        "give only one of --endpoint-rules and --tail-margin",
    )
    inputs = {"raw_rate": ("raw",), "device": ("mic",), "host": _SERVERS, "port": _SERVERS}
    for name, kinds in inputs.items():
        require(kind in kinds or not was_given(name), f"{flag_name(name)} needs --input={kinds[0]}")
    for detector, own in _DETECTOR_FLAGS.items():
        given = ", ".join(map(flag_name, filter(was_given, own)))
        require(
            options.detector == detector or not given, f"{given}: only for --detector={detector}"
        )
