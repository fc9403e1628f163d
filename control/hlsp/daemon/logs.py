"""The log: one line for each event, on standard error.

A thread does the writing, so that a reader who stalls costs log lines rather than hellos.
"""

import logging
import os
import queue
import threading
from contextlib import suppress

from hlsp.text import printable

BACKLOG = 50_000  # lines
STDERR = 2


class LineFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        part = record.name.removeprefix("hlsp.").removeprefix("daemon.").partition(".")[0]
        line = f"{record.levelname.lower()} {part}: {printable(record.getMessage())}"
        if "JOURNAL_STREAM" not in os.environ:  # the journal has its own clock
            line = f"{self.formatTime(record, '%Y-%m-%dT%H:%M:%S')}.{int(record.msecs):03} {line}"
        if record.exc_info:  # indented, so that nothing in a traceback passes for a log line
            trace = self.formatException(record.exc_info)
            line += "".join(f"\n    {printable(each)}" for each in trace.split("\n"))
        return line


class BackgroundHandler(logging.Handler):
    def __init__(self, descriptor: int = STDERR, backlog: int = BACKLOG) -> None:
        super().__init__()
        self.setFormatter(LineFormatter())
        self._descriptor = descriptor
        self._backlog = backlog
        self._lost = 0
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() >= self._backlog:
            self._lost += 1
            return
        if self._lost:
            self._lines.put(f"warning log: {self._lost} lines were lost, since nothing read them")
            self._lost = 0
        try:
            self._lines.put(self.format(record))
        except Exception:
            self.handleError(record)

    def close(self) -> None:
        self._lines.put(None)
        self._writer.join(timeout=2)
        super().close()

    def _write(self) -> None:
        while True:
            # Each write gives up the interpreter for milliseconds, so it takes all that is waiting.
            batch = [self._lines.get() for _ in range(max(1, self._lines.qsize()))]
            text = "".join(f"{line}\n" for line in batch if line is not None).encode()
            with suppress(OSError):
                while text:
                    text = text[os.write(self._descriptor, text) :]
            if None in batch:
                return


def start_logging() -> None:
    # Finding these for each line is a tenth of the work of signalling an LSP, and none is shown.
    logging._srcfile = None
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    logging.basicConfig(handlers=[BackgroundHandler()], level=logging.WARNING)


def set_level(level: str) -> None:
    logging.getLogger("hlsp").setLevel(level.upper())
