"""Commands that end when they should: at a time limit, at Ctrl-C, and if this process is killed."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
import uuid
from pathlib import Path
from typing import IO, Any

import psutil

from dynagp.running import _supervisor
from dynagp.running._supervisor import MARK, SIGNALLED

# A batch system's SIGTERM may reach a run before it reaches us. So a failure waits these seconds for it
# before it counts, and one by that very signal waits longer.
_DOUBT, _LONG_DOUBT = 0.2, 2.0
# The status of a Windows program whose console was closed or interrupted.
_CONSOLE_EXIT = 0xC000013A
# Ctrl-C reaches a run through us alone.
_APART: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    _APART = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


class Stopped(Exception):
    """The whole batch was told to stop. That is no failure of the run."""


class Interrupted(Exception):
    """A run was ended from outside, supervisor and all. That is no failure of it either."""


class Processes:
    """The commands of one batch that are running in this process."""

    def __init__(self) -> None:
        # Closing one of the pipes ends its run.
        self._lock, self._pipes = threading.Lock(), set[IO[bytes]]()
        self.stopping = threading.Event()

    def run(self, line: str, variables: dict[str, str], log: Path, timeout: float | None) -> str:
        """Run a line in the folder of `log`. Returns why it failed, or nothing."""
        mark, library = MARK + uuid.uuid4().hex.upper(), str(Path(psutil.__file__).parent.parent)
        with log.open("wb") as output, self._lock:
            if self.stopping.is_set():
                raise Stopped
            process = subprocess.Popen(
                [sys.executable, "-I", "-S", _supervisor.__file__, line, library, mark],
                cwd=log.parent,
                env=os.environ | variables if variables else None,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=subprocess.STDOUT,
                **_APART,
            )
            assert process.stdin is not None
            self._pipes.add(process.stdin)
        with process:
            try:
                status = process.wait(timeout)
            except subprocess.TimeoutExpired:
                status = None
            with self._lock:
                self._pipes.discard(process.stdin)
        if status:
            # The supervisor itself may have been killed.
            _supervisor.end(mark, None, 0)
        doubt = _LONG_DOUBT if status in (-signal.SIGTERM, SIGNALLED + signal.SIGTERM) else _DOUBT
        if self.stopping.wait(doubt if status else 0):
            raise Stopped
        if status is None:
            return f"it passed the time limit of {timeout:g} s"
        if status < 0:
            raise Interrupted(f"it was ended from outside, by signal {-status}")
        if status == _CONSOLE_EXIT:
            raise Interrupted("it was ended from outside, with its console")
        if os.name == "posix" and status - SIGNALLED in signal.valid_signals():
            return f"it ended with status {status}, as when killed by signal {status - SIGNALLED}"
        return f"it ended with status {status}" if status else ""

    def stop(self) -> None:
        with self._lock:
            self.stopping.set()
            for pipe in self._pipes:
                pipe.close()
