"""A sequential study in a file: a NumPy archive of its arrays, with a header in JSON. No code is stored."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynagp._data import _distributions
from dynagp._data._arrays import Array
from dynagp._data._given import as_inputs, distributed
from dynagp._data._inputs import Inputs
from dynagp._data._time import unrecorded_axis
from dynagp._data._variables import Category
from dynagp._support._atomic import PathLike, atomic_write
from dynagp.inverse import _conditions
from dynagp.inverse._problem import Experiment
from dynagp.inverse._simulated import SimulatedProblem

# Format 1 held one measurement and a box.
_FORMAT = 2
# Stands for a distribution that SciPy has no name for, and must be given to `load` again.
_CUSTOM = "custom"
_ARRAYS = ("observed", "time", "noise_sd", "noise_cov")


@dataclass(frozen=True)
class Checkpoint:
    """Plain records and arrays."""

    inputs: dict[str, Any]  # the record of an `Inputs`
    bounds: Array
    experiments: list[dict[str, Any]]  # their arrays and their other options
    options: dict[str, Any]  # the further arguments of the study
    grid: Array | None
    x: Array
    y: Array
    waiting: Array
    last_error: str | None
    starts: tuple[int, ...] = ()  # the numbers of runs from which batches were proposed

    @staticmethod
    def of(
        problem: SimulatedProblem,
        options: dict[str, Any],
        runs: tuple[Array, Array, Array],
        error: str | None,
    ) -> Checkpoint:
        experiments = []
        for part in problem.parts:
            each, values = part.experiment, part.setting.values
            record = {name: v for name in _ARRAYS if isinstance(v := getattr(each, name), np.ndarray)}
            is_prior = _distributions.is_distribution(each.noise_sd)
            experiments.append(
                record
                | {
                    "setting": values,
                    "noise": sorted(each.noise) if isinstance(each.noise, set) else each.noise,
                    "discrepancy": np.asarray(each.discrepancy).item(),
                    "noise_prior": _distributions.to_record(each.noise_sd) if is_prior else None,
                    "limits": None if each.limits is None else [np.asarray(v).tolist() for v in each.limits],
                    "conditions": {
                        name: _distributions.to_record(distribution)
                        for name, distribution in _conditions.given(problem.whole, each.fixed).items()
                    },
                }
            )
        if problem.parts:
            options = options | {"time_axis": problem.parts[0].measurement.time_axis}
        return Checkpoint(
            problem.whole._record(), problem.whole.bounds, experiments, options, problem.grid, *runs, error
        )

    def is_of(self, problem: SimulatedProblem) -> bool:
        """Whether its runs were chosen for the same measurements, among the same inputs."""
        ours = problem.whole
        levels = [list(each.get("levels", ())) for each in self.inputs["variables"].values()]
        return (
            np.array_equal(self.bounds, ours.bounds)
            and levels
            == [list(each.levels) if isinstance(each, Category) else [] for each in ours._variables]
            and list(self.inputs["constraints"]) == list(ours.constraints)
            and len(self.experiments) == len(problem.parts)
            and all(
                np.array_equal(record["observed"], np.asarray(part.experiment.observed), equal_nan=True)
                and np.array_equal(record["setting"], part.setting.values, equal_nan=True)
                for record, part in zip(self.experiments, problem.parts, strict=True)
            )
        )

    def arguments(self, prior: Any, noise_prior: Any) -> dict[str, Any]:
        """Those of the study's constructor. What is given takes the place of the stored distributions."""
        inputs = self.space(prior, "prior")
        experiments = []
        for record in self.experiments:
            is_set = ~np.isnan(record["setting"])
            written = inputs._decode(np.where(is_set, record["setting"], 0))
            own: dict[str, Any] = {k: record.get(k) for k in (*_ARRAYS, "noise", "discrepancy", "limits")}
            if (stored := record["noise_prior"]) is not None:
                own["noise_sd"] = _restored(stored, "noise_sd") if noise_prior is None else noise_prior
            fixed: dict[Any, Any] = {int(j): written[j] for j in np.flatnonzero(is_set)}
            fixed |= {name: _condition(name, each) for name, each in record.get("conditions", {}).items()}
            experiments.append(Experiment(**own, fixed=fixed))
        return {"observed": experiments, "bounds": inputs, "grid": self.grid} | self.options

    def space(self, prior: Any, option: str) -> Inputs:
        """The inputs, with the distributions that were given to `load` as that `option`."""
        if isinstance(prior, Inputs):
            return prior
        variables = dict(self.inputs["variables"])
        given = _distributions.by_input(prior, list(variables), option)
        for name, each in variables.items():
            if each.get("distribution") == _CUSTOM:
                variables[name] = each | {"distribution": given.get(name) or _restored(_CUSTOM, option)}
        inputs = Inputs._from_record(self.inputs | {"variables": variables})
        return distributed(inputs, prior, option, cut=True)


def _restored(record: Any, option: str) -> Any:
    if record == _CUSTOM:
        raise ValueError(f"the checkpoint could not hold your own distribution; pass {option}= to load again")
    return _distributions.from_record(record)


def _condition(name: str, record: Any) -> Any:
    if record == _CUSTOM:
        raise ValueError(
            f"the checkpoint could not hold your own distribution of {name}; resume it by calling "
            "sequential_calibrate with the same experiments and this checkpoint"
        )
    return _distributions.from_record(record)


def write(path: PathLike, title: str, saved: Checkpoint) -> None:
    arrays: dict[str, Any] = {"X": saved.x, "Y": saved.y, "pending": saved.waiting, "bounds": saved.bounds}
    arrays |= {} if saved.grid is None else {"grid": saved.grid}
    plain = []
    for index, record in enumerate(saved.experiments):
        arrays |= {f"{name}.{index}": v for name, v in record.items() if isinstance(v, np.ndarray)}
        plain.append({name: v for name, v in record.items() if not isinstance(v, np.ndarray)})
    header = {"format": _FORMAT, "of": title, "inputs": saved.inputs, "experiments": plain}
    header |= {"options": saved.options, "last_error": saved.last_error, "starts": saved.starts}
    text = json.dumps(
        header, default=lambda value: value.item() if isinstance(value, np.generic) else _CUSTOM
    )
    with atomic_write(path) as file:
        np.savez(file, header=np.array(text), **arrays)


def read(path: PathLike, title: str, kind: str) -> Checkpoint:
    """`title` is the function that wrote it, and `kind` its class."""
    with Path(path).open("rb") as file:
        try:
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(str(arrays.pop("header")))
            parse = {1: of_format_1, _FORMAT: _of_this_format}.get(header["format"])
            saved = None if parse is None else parse(arrays, header)
        except MemoryError:
            raise
        except Exception as error:  # a damaged archive raises errors of many kinds
            raise ValueError(f"{path} is not a saved {kind}, or is damaged") from error
    if saved is None:
        raise ValueError(f"{path} was written by a newer dynagp; upgrade to read it")
    # Release 0.1.0 had one kind of checkpoint, and did not name it.
    if (found := header.get("of", "sequential_invert")) != title:
        raise ValueError(f"{path} is a checkpoint of {found}; name a new file, and `tell` its runs")
    return saved


def _of_this_format(arrays: dict[str, Array], header: dict[str, Any]) -> Checkpoint:
    experiments = [
        record
        | {name: arrays[key] for name in _ARRAYS if (key := f"{name}.{index}") in arrays}
        | {name: arrays[f"{name}.{index}"] for name in ("observed", "setting")}
        for index, record in enumerate(header["experiments"])
    ]
    runs = arrays["X"], arrays["Y"], arrays["pending"]
    return Checkpoint(
        header["inputs"],
        arrays["bounds"],
        experiments,
        header["options"],
        arrays.get("grid"),
        *runs,
        header["last_error"],
        tuple(map(int, header.get("starts", ()))),
    )


def of_format_1(arrays: dict[str, Array], header: dict[str, Any]) -> Checkpoint:
    def renamed(prior: Any) -> Any:
        return prior if prior in (None, _CUSTOM) else {"name": prior["family"]} | prior

    options, grid = dict(header["options"]), arrays.get("grid")
    if "time_axis" not in options and (times := arrays.get("time", grid)) is not None:
        options["time_axis"] = unrecorded_axis(arrays["observed"].shape, times.size)
    inputs = as_inputs(arrays["bounds"], options.pop("names"))._record()
    for name, prior in options.pop("prior", {}).items():
        if (variable := inputs["variables"][name])["low"] < variable["high"]:
            variable["distribution"] = renamed(prior)
    experiment: dict[str, Any] = {name: arrays[name] for name in _ARRAYS if name in arrays}
    experiment |= {name: options.pop(name, None) for name in ("noise", "discrepancy")}
    experiment["noise_prior"] = renamed(options.pop("noise_prior", None))
    experiment["setting"] = np.full(len(arrays["bounds"]), np.nan)
    runs = arrays["X"], arrays["Y"], arrays["pending"]
    return Checkpoint(inputs, arrays["bounds"], [experiment], options, grid, *runs, header.get("last_error"))
