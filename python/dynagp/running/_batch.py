"""Many runs at once, on this machine or on a cluster."""

from __future__ import annotations

import os
import re
import sys
from collections import Counter
from collections.abc import Generator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from queue import Empty, SimpleQueue
from typing import Any

from dynagp._data import _records
from dynagp._data._records import LEDGER, Record, Row, folder_name
from dynagp._support._control import Progress, reporter, thread_count
from dynagp._support._extras import require
from dynagp._support._tasks import Parcel, connected, finished, send
from dynagp._support._text import listing
from dynagp.exceptions import warn
from dynagp.running._one_run import PROCESSES, Plan, make, stop

_LONGEST_NAME = 200  # file systems allow 255 bytes, and records add a suffix
_RESERVED = re.compile(r"(?i)^(con|prn|aux|nul|com\d|lpt\d)(\.|$)|\.$")
_LONGEST_TIMEOUT = 1e9  # seconds, some 30 years; much longer ones overflow a timer


def run_all(
    plan: Plan, rows: Mapping[str, Row], n_jobs: int | None, client: Any, progress: Progress
) -> dict[str, Record]:
    """The record of each run, by its id. Only those that need it are run."""
    records = _current_records(plan, rows)
    waiting = {run_id: row for run_id, row in rows.items() if run_id not in records}
    (plan.folder / LEDGER).mkdir(parents=True, exist_ok=True)
    with reporter(progress, "run") as report:
        # Runs that another command is making are passed over at first, and waited for at the end.
        for wait in (False, True):
            made = (
                _in_threads(plan, waiting, wait, _runs_at_once(n_jobs))
                if client is None
                else _on_cluster(plan, waiting, wait, client)
            )
            with closing(made):
                for record in filter(None, made if waiting else ()):
                    records[record.id] = record
                    if report:
                        report(len(records), len(rows))
            waiting = {run_id: row for run_id, row in waiting.items() if run_id not in records}
    return {run_id: records[run_id] for run_id in rows}


def _current_records(plan: Plan, rows: Mapping[str, Row]) -> dict[str, Record]:
    """Of the runs that need no more work. Whatever is wrong is raised here, before anything runs."""
    if plan.timeout is not None and not 0 < plan.timeout < _LONGEST_TIMEOUT:
        raise ValueError(f"the time limit must be a positive number of seconds, not {plan.timeout}")
    if plan.recipe.root is not None and plan.folder.is_relative_to(plan.recipe.root):
        raise ValueError(f"{plan.folder} lies in the template, and would be copied; choose another folder")
    names = Counter(folder_name(run_id).casefold() for run_id in rows)
    if odd := [name[:40] for name, count in names.items() if count > 1 or len(name) > _LONGEST_NAME]:
        raise ValueError(f"the ids {listing(odd)} are too long, or differ in case alone; rename them")
    if sys.platform == "win32" and (odd := [name for name in rows if _RESERVED.search(folder_name(name))]):
        raise ValueError(f"Windows allows no folder to be named as the ids {listing(odd)}; rename them")
    if unused := plan.recipe.check_names(list(next(iter(rows.values())))):
        where = "where it belongs"
        if plan.recipe.root is None:
            where = "in the command, or in a file of a folder that you pass as `template=FOLDER`"
        warn(f"no placeholder uses the inputs {listing(unused)}; write {{{{{unused[0]}}}}} {where}")
    # A run's record is written before its folder, so this order is safe beside another command.
    present = [run_id for run_id in rows if os.path.lexists(plan.folder / folder_name(run_id))]
    found = {run_id: _records.load(plan.folder, run_id) for run_id in rows}
    if foreign := [plan.folder / folder_name(run_id) for run_id in present if found[run_id] is None]:
        raise ValueError(f"{foreign[0]} exists, and is no run of dynagp's; move it, or choose another folder")
    stale = [record for record in found.values() if record and plan.conflicts(record, rows[record.id])]
    if moved := [record.id for record in stale if rows[record.id] not in (record.design, record.inputs)]:
        raise ValueError(
            f"the design has changed: the finished runs {listing(moved)} had other inputs; give the new rows "
            "new ids, choose another folder, or pass `changed='redo'`"
        )
    if stale:
        raise ValueError(
            f"the template or the command has changed since {len(stale)} runs were finished; pass "
            "`changed='keep'` if their results still hold, or else `changed='redo'`"
        )
    current = {run_id: r for run_id, r in found.items() if r and plan.is_current(r, rows[run_id])}
    if len(current) < len(rows):
        plan.recipe.check_values(rows, plan.slack)
    return current


def _runs_at_once(n_jobs: int | None) -> int:
    """OMP_NUM_THREADS is meant for the simulator here, and does not limit how many of it run."""
    count = thread_count(n_jobs)
    if (n_jobs or -1) > 0 or "OMP_NUM_THREADS" not in os.environ:
        return count
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, cores + 1 + (n_jobs or -1))


def _in_threads(plan: Plan, rows: Mapping[str, Row], wait: bool, threads: int) -> Generator[Record | None]:
    pool, processes = ThreadPoolExecutor(threads), PROCESSES[plan.token]
    try:
        ended = SimpleQueue[Future[Record | None]]()
        for run in rows.items():
            pool.submit(make, plan, *run, wait).add_done_callback(ended.put)
        for _ in rows:
            yield _next(ended).result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        processes.stop()
        pool.shutdown()
        del PROCESSES[plan.token]


def _next(ended: SimpleQueue[Future[Record | None]]) -> Future[Record | None]:
    """On Windows, Ctrl-C does not end a wait, so each is short."""
    while True:
        with suppress(Empty):
            return ended.get(timeout=0.2)


def _on_cluster(plan: Plan, rows: Mapping[str, Row], wait: bool, given: Any) -> Generator[Record | None]:
    with connected(given) as client:
        parcel = send(client, plan)
        tasks = ((run[0], (parcel, Parcel(run), wait)) for run in rows.items())
        try:
            for run_id, future in finished(client, _make_on_worker, tasks):
                try:
                    yield future.result()
                except require("distributed").KilledWorker:
                    # Its record still says "started", so the next command tries it again.
                    yield Record(run_id, rows[run_id], "", "failed", "its workers were lost")
        except BaseException:
            with suppress(OSError):
                client.run(stop, plan.token, on_error="ignore")
            raise


def _make_on_worker(plan: Parcel, run: Parcel, wait: bool) -> Record | None:
    return make(plan.value, run.value[0], run.value[1], wait)
