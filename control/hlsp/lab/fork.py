"""Daemons that start as copies of this process, so that a lab pays for their imports only once.

That is most of the time that a daemon takes to start: a second, or twenty when emulated.
"""

import gc
import logging
import os
import signal
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path
from typing import NoReturn

from hlsp.config.daemon import Dataplane
from hlsp.config.lsp import LspConfig
from hlsp.config.te import TedFile
from hlsp.errors import HlspError
from hlsp.lab.namespace import Namespace


class ForkedDaemon:
    """`hlsp run -c config` in a namespace, with as much of `Popen`'s manner as a lab needs."""

    def __init__(self, namespace: Namespace, config: Path, dataplane: str, log: int) -> None:
        from hlsp.daemon.router import backend_for

        backend_for(Dataplane(dataplane.lower()))  # imported here, for every copy
        for model in (LspConfig, TedFile):  # and so with what pydantic builds on first use
            model.model_rebuild()
        self.returncode: int | None = None
        # Until the copy has a session of its own, Ctrl-C would run this process's clean-up in it.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            with warnings.catch_warnings(action="ignore"):  # the copy takes no thread's lock
                self.pid = os.fork()
            if not self.pid:
                _be_daemon(namespace, config, log)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def poll(self) -> int | None:
        if self.returncode is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode

    def wait(self, timeout: float) -> int:
        deadline = time.monotonic() + timeout
        while (status := self.poll()) is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired("hlsp run", timeout)
            time.sleep(0.005)
        return status


def _be_daemon(namespace: Namespace, config: Path, log: int) -> NoReturn:
    from hlsp.daemon.router import run

    status = 1
    try:
        _leave_parent(log)
        namespace.join()
        run(config)
        status = 0
    except HlspError as error:
        print(error, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def _leave_parent(log: int) -> None:
    gc.freeze()  # an object that was collected here would close a descriptor that is no longer its
    os.setsid()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.closerange(3, os.sysconf("SC_OPEN_MAX"))
    sys.stdout = sys.stderr = os.fdopen(2, "w", buffering=1)
    logging.root.handlers = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
