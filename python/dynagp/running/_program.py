"""An outside program as a simulator."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dynagp._data._arrays import Array, as_floats
from dynagp._data._inputs import Inputs
from dynagp._data._outcomes import Outcome, gathered
from dynagp._data._records import LOG, Record, Row, folder_name
from dynagp._support import _options
from dynagp._support._atomic import PathLike
from dynagp._support._control import Progress
from dynagp.exceptions import warn
from dynagp.io._file import File, ReadError, as_file, split_part
from dynagp.io.runs._folder import Folder
from dynagp.running._batch import run_all
from dynagp.running._one_run import Plan
from dynagp.running._recipe import Recipe
from dynagp.simulators._simulator import Simulator

# The share of an input's range, or of its value on a log scale, by which a format may round it: without a
# word, and at all.
_FINE, _COARSEST = 0.01, 0.25


class Program(Simulator):
    """A simulator that is a program of its own: a callable from inputs (n, q) to outputs (n, ...).

    Each run gets a copy of the template with its values in place of ``{{name}}``, and the command runs there.
    A run is known by its inputs, and one that has finished is read and not run again. A run that fails is a
    row of NaN; if all runs of a call fail, that is an error.

    Parameters
    ----------
    command : str
        A line for the shell (on Windows, for cmd), such as ``"sh model.sh"``. It may hold placeholders too.
    template : path or None
        A folder with the simulator's files.
    inputs : Inputs or dict
        The inputs, or the range of each by name, in the order of the columns of X. Whole numbers and levels
        are written as such.
    output : str or File
        The file that a run writes, within its folder. ``File("out.csv", columns="flow")`` chooses from it.
    folder : path, default "runs"
        Where the runs are kept.
    time : array of shape (L,), optional
        The grid to put the outputs on; by default that of the first run that is read.
    timeout : float, optional
        The seconds that a run may take.
    retry : bool, default False
        Whether runs that failed before are tried again.
    changed : {"stop", "keep", "redo"}
        What becomes of finished runs if the template or the command has changed.
    link : str or list of str, optional
        Files of the template, or patterns, that each run gets a link to in place of a copy. A run must not
        write to them.
    n_jobs : int, optional
        Runs at once; by default one for each core.
    client : distributed.Client or str, optional
        A cluster to run on, whose workers all see `folder` and `template`.
    progress : bool or callable, optional

    Attributes
    ----------
    output_names : list of str or None
        The names along the last axis of a run, once one has been read.

    See Also
    --------
    dynagp.optimize, dynagp.risk, dynagp.sequential_calibrate, dynagp.sequential_invert

    Examples
    --------
    >>> program = Program("echo {{a}} 1.5 > out.txt", None, {"a": (0, 1)}, "out.txt")
    >>> program([[0.25], [0.75]]).tolist()
    [[0.25, 1.5], [0.75, 1.5]]
    """

    def __init__(
        self,
        command: str,
        template: PathLike | None,
        inputs: Inputs | Mapping[str, Any],
        output: str | File,
        *,
        folder: PathLike = "runs",
        time: ArrayLike | None = None,
        timeout: float | None = None,
        retry: bool = False,
        changed: Literal["stop", "keep", "redo"] = "stop",
        link: str | Sequence[str] = (),
        n_jobs: int | None = None,
        client: Any = None,
        progress: Progress = None,
    ) -> None:
        if not isinstance(inputs, Inputs | Mapping) or not inputs:
            raise TypeError("inputs must give the range of each input by name, as in {'depth': (1, 5)}")
        if isinstance(inputs, Mapping):
            are_ranges = all(
                np.ndim(ends) == 1 and not isinstance(next(iter(ends)), str) for ends in inputs.values()
            )
            inputs = dict(inputs) if are_ranges else Inputs(inputs)
        super().__init__(self._outputs, inputs, None if time is None else as_floats(time, "time"))
        _options.choice(changed, "changed", ("stop", "keep", "redo"))
        self._recipe, self._folder = Recipe(template, command, link), Path(folder).resolve()
        self._output = as_file(output)
        self.output_names: list[str] | None = None
        # Each call is a batch of its own, with its own start and token.
        self._new_plan = partial(Plan, self._recipe, self._folder, timeout, retry, changed)
        self._run_all = partial(run_all, n_jobs=n_jobs, client=client, progress=progress)
        self._recipe.check_names(self.names)

    def __repr__(self) -> str:
        return f"<Program {self._recipe.command!r} of {', '.join(self.names)}>"

    def _values(self, x: Any) -> list[list[Any]]:
        """The runs of an array or, for an `Inputs`, of a DataFrame."""
        if not len(x) or (isinstance(x, np.ndarray) and not np.isfinite(x).all()):
            raise ValueError("X must hold at least one run, and finite values")
        if isinstance(x, np.ndarray):
            return list(x.tolist())
        self.bounds._check_kinds(self.bounds._points(x), "add it to the Category")
        return [list(row) for row in zip(*(x[name].tolist() for name in self.names), strict=True)]

    def _sizes(self, rows: Mapping[str, Row]) -> dict[str, float]:
        """What rounding is measured against."""
        ends = self.bounds.bounds if isinstance(self.bounds, Inputs) else self.bounds
        sizes = dict(zip(self.names, np.ptp(ends, axis=1).tolist(), strict=True))
        for j in self.bounds._logarithmic if isinstance(self.bounds, Inputs) else ():
            sizes[self.names[j]] = min(float(row[self.names[j]]) for row in rows.values())
        return {name: size or np.inf for name, size in sizes.items()}

    def _outputs(self, x: Any) -> Array:
        rows, seen = dict[str, Row](), Counter[str]()
        for values in self._values(x):
            digest = hashlib.sha256(repr(values).encode()).hexdigest()[:12]
            seen[digest] += 1  # replicates within one call are runs of their own
            rows[f"run-{digest}-{seen[digest]}"] = dict(zip(self.names, values, strict=True))
        sizes = self._sizes(rows)
        plan = self._new_plan(slack={name: _COARSEST * size for name, size in sizes.items()})
        records = self._run_all(plan, rows).values()
        _check_rounding(records, sizes)
        y, causes = gathered([self._read(record) for record in records])
        if len(causes) == len(y):
            raise RuntimeError(f"no run succeeded; {causes[0]}")
        if causes:
            warn(f"{len(causes)} of {len(x)} runs failed, and are NaN; {causes[min(causes)]}")
        return y

    def _read(self, record: Record) -> Outcome:
        """A run's outputs, or why there are none."""
        folder = self._folder / folder_name(record.id)
        if record.status != "done":
            return f"see {folder / LOG}: {record.cause}"
        file = replace(self._output, path=folder / str(self._output))
        if split_part(str(file))[0].relative_to(folder).as_posix() not in record.wrote:
            return f"{file} was not written; the run wrote {', '.join(record.wrote[:5])}"
        try:
            found = Folder([file]).take(np.zeros(1, np.intp), self.time, "keep")
        except ReadError as error:
            return self._with_file_options(str(error))
        self.time = found.time if self.time is None else self.time
        self.output_names = found.names
        return np.asarray(found.y[0])

    def _with_file_options(self, message: str) -> str:
        """A reader's advice, whose options belong to a `File` and not to this class."""
        options = "|".join(option.name for option in fields(File))
        call = f"`output=dynagp.io.File({str(self._output)!r}, "
        return re.sub(rf"`((?:{options})=[^`]+)`", lambda match: f"{call}{match[1]})`", message)


def _check_rounding(records: Iterable[Record], sizes: Mapping[str, float]) -> None:
    """The caller takes the runs to be at `X` itself."""
    for record in records:
        for name, asked in record.asked.items():
            if not isinstance(asked, str) and abs(asked - float(record.inputs[name])) > _FINE * sizes[name]:
                warn(
                    f"a format rounds {name} from {asked:g} to {record.inputs[name]}, so the outputs are not "
                    "quite those of X; give it more digits, or declare the input as a dynagp.Whole"
                )
                return
