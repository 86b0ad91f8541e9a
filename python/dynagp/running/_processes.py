"""Commands that end when they should: at a time limit, at Ctrl-C, and if this process is killed."""

from __future__ import annotations

import os
import signal
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

# The shell's input is a pipe from this process. Its end, however this process died, kills the whole group.
_WATCHDOG = """exec 3<&0 </dev/null
(trap '' TERM; read line <&3; kill -KILL 0) &
/bin/sh -c "$1" 3<&-
status=$?
kill -KILL $!; wait $! 2>/dev/null
exit $status"""
# Seconds between asking a command to end and killing it: time to close its files, yet Ctrl-C is prompt.
_GRACE = 1.0
# A shell reports death by a signal as this plus the signal's number.
_SIGNALLED = 128


class Stopped(Exception):
    """The whole batch was told to stop. That is no failure of the run."""


class Processes:
    """The commands of one batch that are running in this process."""

    def __init__(self) -> None:
        self._lock, self._running = threading.Lock(), set[subprocess.Popen[bytes]]()
        self.stopping = threading.Event()

    def run(self, line: str, variables: dict[str, str], log: Path, timeout: float | None) -> str:
        """Run a line in the folder of `log`. Returns why it failed, or nothing."""
        with log.open("wb") as output, self._lock:
            if self.stopping.is_set():
                raise Stopped
            process = subprocess.Popen(
                ["/bin/sh", "-c", _WATCHDOG, "sh", line],
                cwd=log.parent,
                env=os.environ | variables if variables else None,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
            self._running.add(process)
        is_late = threading.Event()

        def expire() -> None:
            is_late.set()
            _end([process])

        timer = threading.Timer(timeout or 0, expire)
        if timeout is not None:
            timer.start()
        with process:
            status = process.wait()
            timer.cancel()
            if is_late.is_set():
                timer.join()
            elif self.stopping.is_set():
                threading.Event().wait(_GRACE)  # closing the pipe would cut the grace short
            _signal_group(process.pid, signal.SIGKILL)  # what it left in the background
        with self._lock:
            self._running.discard(process)
        if self.stopping.is_set():
            raise Stopped
        if is_late.is_set():
            return f"it passed the time limit of {timeout:g} s"
        if status < 0 or status > _SIGNALLED:
            return f"it was killed by signal {abs(status) % _SIGNALLED}"
        return f"it ended with status {status}" if status else ""

    def stop(self) -> None:
        with self._lock:
            self.stopping.set()
            running = list(self._running)
        _end(running)


def _end(processes: list[subprocess.Popen[bytes]]) -> None:
    groups = _groups({process.pid for process in processes})
    try:
        for group in groups:
            _signal_group(group, signal.SIGTERM)
        threading.Event().wait(_GRACE * bool(groups))
    finally:
        for group in groups:
            _signal_group(group, signal.SIGKILL)


def _groups(leaders: set[int]) -> set[int]:
    """Their own, and on Linux those that their descendants made, as mpirun and timeout do."""
    table = {}
    for path in Path("/proc").glob("[0-9]*/stat") if leaders else ():
        with suppress(OSError, ValueError):
            parent, group, session = map(int, path.read_text().rpartition(")")[2].split()[1:4])
            table[int(path.parent.name)] = parent, group, session
    ours = leaders | {pid for pid, (_, _, session) in table.items() if session in leaders}
    while more := {pid for pid, (parent, _, _) in table.items() if parent in ours} - ours:
        ours |= more
    return leaders | {table[pid][1] for pid in ours if pid in table}


def _signal_group(group: int, number: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)
