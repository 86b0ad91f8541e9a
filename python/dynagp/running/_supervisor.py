"""A script that runs one line of shell, and sees to it that nothing of the run is left when it ends.

Its input is a pipe from dynagp. When that closes, at a time limit or because dynagp died, the run is ended.
It starts once for each run, so it imports little, and nothing of the package.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time

if __name__ == "__main__":
    sys.path.append(sys.argv[2])  # where psutil is; the script starts without the usual search path

import psutil

# Seconds between asking a run to end and killing it: time to close its files, yet Ctrl-C is prompt.
_GRACE, _POLL = 1.0, 0.01
# A shell reports death by a signal as this plus the signal's number.
SIGNALLED = 128
# A variable that starts so marks each process of one run, also after its parent has gone.
MARK = "DYNAGP_RUN_"
_PR_SET_CHILD_SUBREAPER = 36


def supervise(line: str, mark: str) -> int:
    """The line's status. If this process is told to end, it dies of that signal once the run has gone."""
    _adopt_orphans()
    is_over, heard, statuses = threading.Event(), list[int](), list[int]()
    for number in (signal.SIGTERM, signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: heard.append(number))
    shell = _start(line, os.environ | {mark: "1"})

    def watch_shell() -> None:
        statuses.append(_wait(shell))
        is_over.set()

    def watch_pipe() -> None:
        with contextlib.suppress(OSError):
            os.read(0, 1)
        is_over.set()

    for watch in (watch_shell, watch_pipe):
        threading.Thread(target=watch, daemon=True).start()
    while not heard and not is_over.wait(10 * _POLL):
        pass
    # What a finished run left in the background gets no grace.
    end(mark, psutil.Process(), 0 if statuses else _GRACE)
    if heard:
        signal.signal(heard[0], signal.SIG_DFL)
        signal.raise_signal(heard[0])
    return statuses[0] if statuses else 1


def _start(line: str, environment: dict[str, str]) -> "subprocess.Popen[bytes]":
    if sys.platform == "win32":
        # No AutoRun script, no expansion of !, and the line exactly as it stands between the outer quotes.
        shell = os.environ.get("COMSPEC", "cmd.exe")
        return subprocess.Popen(
            f'"{shell}" /d /v:off /s /c "{line}"', stdin=subprocess.DEVNULL, env=environment
        )
    else:
        return subprocess.Popen(
            ["/bin/sh", "-c", line], stdin=subprocess.DEVNULL, env=environment, process_group=0
        )


def _wait(shell: "subprocess.Popen[bytes]") -> int:
    if sys.platform == "win32":
        # As the signed number that an exit takes.
        return (shell.wait() + 2**31) % 2**32 - 2**31
    else:
        # Adopted orphans are reaped on the way.
        while (child := os.waitpid(-1, 0))[0] != shell.pid:
            pass
        shell.returncode = status = os.waitstatus_to_exitcode(child[1])
        return SIGNALLED - status if status < 0 else status


def _adopt_orphans() -> None:
    """On Linux, even a process that clears its environment then stays among our descendants."""
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError, AttributeError):
            import ctypes

            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def end(mark: str, parent: psutil.Process | None, grace: float) -> None:
    """Ends the processes that bear the `mark` or descend from `parent`. On Windows, to ask is to kill."""
    for is_killing, seconds in ((False, grace), (True, _GRACE)):
        deadline, told = time.monotonic() + seconds, set[psutil.Process]()
        while time.monotonic() < deadline:
            if not (left := _members(mark, parent)):
                return
            # The oldest first, so that a script does not go on to its next line when its child has gone.
            for process in sorted(left - told, key=_birth):
                with contextlib.suppress(psutil.Error):
                    process.kill() if is_killing else process.terminate()
            told |= left
            psutil.wait_procs(list(left), 5 * _POLL)


def _birth(process: psutil.Process) -> tuple[float, int]:
    with contextlib.suppress(psutil.Error):
        return process.create_time(), process.pid
    return 0.0, process.pid


def _members(mark: str, parent: psutil.Process | None) -> set[psutil.Process]:
    members = set() if parent is None else set(parent.children(recursive=True))
    # A run's processes are younger than its supervisor, by clocks that may differ a little.
    earliest = 0.0 if parent is None else parent.create_time() - 2
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.create_time() >= earliest and mark in process.environ():
                members.add(process)
    return members


if __name__ == "__main__":
    # A thread may still be reading the pipe, which an orderly exit would wait for.
    os._exit(supervise(sys.argv[1], sys.argv[3]))
