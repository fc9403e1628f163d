import logging
import os
import re
from concurrent.futures import ThreadPoolExecutor

from hlsp.daemon.logs import BackgroundHandler, LineFormatter
from hlsp.lab.process import wait_for


def record(message, *args, error=None):
    trace = error and (type(error), error, None)
    return logging.LogRecord("hlsp.rsvp.ingress", logging.INFO, "", 0, message, args, trace)


def test_a_name_from_the_network_cannot_forge_a_line_or_drive_a_terminal():
    line = LineFormatter().format(record('LSP "%s" is up', "é\n\x1b[2J\u202e"))
    assert line.endswith(r'info rsvp: LSP "é\n\x1b[2J\u202e" is up')


def test_a_traceback_is_indented_and_escaped():
    text = LineFormatter().format(record("internal error", error=OSError("a\nb\x07")))
    assert text.split("\n")[1:] == ["    OSError: a", r"    b\x07"]


def test_a_reader_that_stalls_costs_lines_and_is_told_how_many():
    reading, writing = os.pipe()
    handler = BackgroundHandler(writing, backlog=10)
    for _ in range(200):
        handler.emit(record("x" * 20_000))  # a pipe holds four of these
    with os.fdopen(reading) as pipe, ThreadPoolExecutor(1) as pool:
        read = pool.submit(pipe.read)
        wait_for(handler._lines.empty)
        handler.emit(record("last"))
        handler.close()
        os.close(writing)
        text = read.result()
    lost = sum(map(int, re.findall(r"(\d+) lines were lost", text)))
    assert 0 < lost == 200 - text.count("rsvp: x")
    assert text.endswith("last\n")
