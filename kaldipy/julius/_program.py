"""Load what the options name, open the servers, and recognise the input."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

from kaldipy.errors import KaldipyError
from kaldipy.julius import _inputs as inputs
from kaldipy.julius._control import Control
from kaldipy.julius._listener import Listener, Setup
from kaldipy.julius._module import Client
from kaldipy.julius._output import ModuleOutput, Output, encodings
from kaldipy.julius._process import Processes, ProcessResult
from kaldipy.julius._settings import JuliusSettings, Section
from kaldipy.live.net import LOOPBACK, Server
from kaldipy.live.options import Kind, ServerLimits
from kaldipy.live.plugins import Plugins
from kaldipy.live.protocols import serve_sources
from kaldipy.live.sources import Source, microphone
from kaldipy.live.stream import precompile
from kaldipy.options import require

MODULE_PORT = 10500
MAX_CLIENTS, MAX_MESSAGE, IDLE_SECONDS = 16, 1 << 20, 7 * 86_400

_log = logging.getLogger(__name__)


def run(settings: JuliusSettings) -> int:
    """Do all that the options ask, and return the exit status."""
    with _logging(settings.common), Program(settings) as program:
        return program.run()


class Program:
    """Its servers listen between `__enter__` and `__exit__`. `ports` has theirs, by protocol."""

    def __init__(self, settings: JuliusSettings) -> None:
        self._common = common = settings.common
        if settings.noted:
            _log.info("these options have no effect here: %s", ", ".join(settings.noted))
        self._plugins = Plugins.load(one for each in common.all("-plugindir") for one in each)
        self._input = inputs.input_name(common)
        self._check()
        source_encoding, encoding = encodings(settings)
        processes = Processes(settings, self._plugins, source_encoding)
        if self._input not in inputs.FILES:
            precompile(processes.engine)
        output = (ModuleOutput if "-module" in common else Output)(common, processes, encoding)
        self._setup = Setup(
            common,
            processes,
            Control(output.changed),
            output,
            inputs.stream_options(settings, processes.acoustics),
            inputs.sound_classifier(settings),
            inputs.is_realtime(settings),
        )
        self._resting: dict[Kind, list[Listener]] = defaultdict(list)
        self._servers = ExitStack()
        self.ports: dict[str, int] = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for server in self._open_servers():
                self.ports[server.name] = stack.enter_context(server).port
            self._servers = stack.pop_all()
        if "-module" not in self._common:
            self._setup.control.resume()
        return self

    def __exit__(self, *_: object) -> None:
        self._setup.control.close()
        self._servers.close()

    def run(self) -> int:
        """Recognise until the input ends. That of a server never does."""
        control, acoustics = self._setup.control, self._setup.processes.acoustics
        rate = acoustics.model.sample_rate
        if self._input in inputs.FILES:
            return self._recognize_files()
        if self._input in inputs.NETWORK:
            control.wait_until_closed()
        elif self._input == "stdin":
            self._recognize(inputs.open_file(None, self._common, acoustics), live=False)
        elif self._input == "mic":
            self._recognize(microphone(rate))
        else:
            self._recognize(self._plugins.source(self._input, "", rate))
        return 0

    def _check(self) -> None:
        """Refuse what cannot work before the models are loaded, which takes a while."""
        common, name = self._common, self._input
        known = (*inputs.FILES, "stdin", "mic", *inputs.NETWORK, *self._plugins.inputs)
        require(name in known, f"-input is {name[:80]!r}; choose from {', '.join(known)}")
        require(
            name != "adinnet" or "-48" not in common, "-48 is not for adinnet; use adintool -48"
        )
        require(name in inputs.FILES or "-outfile" not in common, "-outfile needs input files")
        if folder := common.get("-record"):
            require(folder.is_dir(), f"-record: there is no folder {folder}; make it")

    def _open_servers(self) -> Iterator[Server]:
        common, setup = self._common, self._setup
        limits = ServerLimits(
            max_connections=MAX_CLIENTS,
            idle_timeout=common.get("-idletime", IDLE_SECONDS),
            max_message=MAX_MESSAGE,
        )
        shared: dict[str, Any] = {"host": common.get("-bind", LOOPBACK), "limits": limits}
        if isinstance(setup.output, ModuleOutput):
            parts = setup.output.clients, setup.control, setup.processes
            port = MODULE_PORT if common.get("-module") is True else common.get("-module")
            yield Server("module", lambda link: Client(link, *parts).serve(), port=port, **shared)
        for protocol in inputs.NETWORK:
            if protocol == self._input:
                model = setup.processes.acoustics.model
                shift = model.row_shift("scores" if protocol == "outprobnet" else "features")
                port = common.get("-adport")
                yield serve_sources(
                    protocol, self._recognize, port=port, frame_shift=shift, **shared
                )

    def _recognize_files(self) -> int:
        setup, num_done, num_failed = self._setup, 0, 0
        for path in inputs.file_names(self._common):
            if not setup.control.wait_until_active():
                break
            source = inputs.open_file(path, self._common, setup.processes.acoustics)
            setup.output.input_begins(source.kind, source.name)
            try:
                outcomes = self._recognize(source, live=False)
                if "-outfile" in self._common:
                    setup.output.save(path.with_suffix(".out"), outcomes)
                num_done += 1
            except KaldipyError as error:
                _log.warning("%s is passed over: %s", path, error)
                num_failed += 1
        _log.info("%d files processed%s", num_done, f", {num_failed} failed" * bool(num_failed))
        return int(num_failed > 0)

    def _recognize(self, source: Source, *, live: bool = True) -> list[ProcessResult]:
        """Reuse the latest listener, so that a client that reconnects keeps its cepstral mean."""
        resting = self._resting[source.kind]
        with self._setup.control.lock:
            listener = resting.pop() if resting else Listener(self._setup, source.kind)
        try:
            return listener.recognize(source, live=live)
        finally:
            resting.append(listener)


@contextmanager
def _logging(common: Section) -> Iterator[None]:
    """Apply ``-debug``, ``-nolog`` and ``-logfile``. An error still goes to standard error."""
    logger = logging.getLogger("kaldipy")
    level, handlers = logger.level, logger.handlers
    with ExitStack() as stack:
        stack.callback(logger.setLevel, level)
        stack.callback(setattr, logger, "handlers", handlers)
        if "-nolog" in common:
            logger.setLevel(logging.ERROR)
        elif "-debug" in common:
            logger.setLevel(logging.DEBUG)
        if "-logfile" in common:
            file = logging.FileHandler(common.get("-logfile"), "w", "utf-8", errors="replace")
            stack.callback(file.close)
            logger.handlers = [file]
        yield
