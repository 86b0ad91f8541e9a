"""The flags that name measurements, and the experiments that they are read into."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import dynagp
from dynagp._data._arrays import Array
from dynagp._data._observed import by_dates, in_terms_of
from dynagp._support._text import listing
from dynagp.cli import _flags, _inputs
from dynagp.cli._flags import Arguments, Parser
from dynagp.cli._forcing import under
from dynagp.cli._meshes import measured
from dynagp.cli._models import at_points, output_names
from dynagp.cli._output import log


def add_observed(parser: Parser, count: str = "+") -> None:
    observed = parser.add_argument(
        "observed",
        metavar="OBSERVED",
        nargs=count,
        help="the measurement: columns of times and values, or one row",
        default=[],
    )
    # With nargs="*", it could no longer follow a flag.
    observed.required = False
    parser.set_defaults(usage_error=parser.error)
    group = parser.add_argument_group("the measurement")
    group.add_argument(
        "--experiment",
        nargs="+",
        action="append",
        default=[],
        metavar=("FILE", "NAME=VALUE"),
        help="in place of OBSERVED, one of several, with the inputs that were set for it, such as heat=80 or "
        "heat=normal:80:2; may be repeated",
    )
    group.add_argument(
        "--noise-sd",
        metavar="SD",
        help="its noise in the file's own units, as a number or the name of a column (default: estimated)",
    )
    group.add_argument(
        "--limits",
        type=_limits,
        metavar="LOW:HIGH",
        help="the gauge's, in the file's own units, such as 0.1: or :250 (default: as a noisy record shows)",
    )
    group.add_argument("--columns", "--outputs", metavar="NAMES", help="its columns of values")
    _flags.add_series(group)
    _flags.add_format(parser)


def check_given(arguments: Arguments) -> None:
    if not files(arguments):
        arguments.usage_error("the following arguments are required: OBSERVED, or --experiment")


def files(arguments: Arguments) -> list[str]:
    return [*arguments.observed, *(words[0] for words in arguments.experiment)]


def experiments(arguments: Arguments, model: dynagp.Model[Any]) -> list[dynagp.Experiment]:
    """OBSERVED, which sets no input, and then each ``--experiment``."""
    found = [_read(arguments, model, arguments.observed)] if arguments.observed else []
    for path, *words in arguments.experiment:
        try:
            fixed = _flags.by_input([_condition(word) for word in words], model._schema.labels)
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"after --experiment {path}, {error}; repeat the flag for each file") from None
        found.append(replace(_read(arguments, model, [path]), fixed=fixed))
    if arguments.limits is not None:
        ends = [None if end is None else end * arguments.factor for end in arguments.limits]
        low, high = ends if arguments.factor > 0 else ends[::-1]
        found = [replace(each, limits=(low, high)) for each in found]
    return found


def _limits(text: str) -> list[float | None]:
    try:
        low, high = (float(end) if end else None for end in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not LOW:HIGH; leave out an end that has no limit"
        ) from None
    return [low, high]


def _condition(word: str) -> tuple[str, Any]:
    is_distribution = re.search(r"=[a-z]\w*:[-+.\d][^=]*$", word) is not None
    return _inputs.named_distribution(word) if is_distribution else _flags.named_value(word)


def _read(arguments: Arguments, model: dynagp.Model[Any], paths: Sequence[str]) -> dynagp.Experiment:
    file = _flags.source(arguments, paths, columns=arguments.columns)
    if (meshed := vars(arguments).get("placed_by_measurements")) is not None:
        if vars(arguments).get("quantity"):
            raise ValueError("a --quantity has no points; name the mesh that it is of with --mesh")
        own = at_points(arguments, meshed, paths)
        return replace(_experiment(arguments, own, file), model=own)
    if (driven := vars(arguments).get("driven_by_measurements")) is None:
        return _experiment(arguments, model, file)
    from dynagp.io._cells import located
    from dynagp.io._series import holds, with_all_columns

    # Each record holds its own forcing, beside what was measured.
    if not holds(file, driven.forcing_names_):
        raise ValueError(
            f"{file} lacks the forcing {listing(driven.forcing_names_)}; add it, or pass --forcing"
        )
    if vars(arguments).get("quantity"):
        raise ValueError("a --quantity has no steps to hold a forcing; name a file with --forcing")
    if file.columns is None and (names := dynagp.io.read_observed(with_all_columns(file)).names):
        spent = {
            j for places in located([*driven.forcing_names_, arguments.noise_sd or ""], names) for j in places
        }
        file = replace(file, columns=[name for j, name in enumerate(names) if j not in spent])
    own = under(arguments, driven, paths)
    return replace(_experiment(arguments, own, file), model=own)


def _experiment(arguments: Arguments, model: dynagp.Model[Any], file: dynagp.io.File) -> dynagp.Experiment:
    try:
        level, column = (
            None if arguments.noise_sd is None else float(arguments.noise_sd) * abs(file.factor),
            None,
        )
    except ValueError:
        level, column = None, arguments.noise_sd
    if (placed := measured(file, model._schema, column)) is not None:
        log.info("read %d measured values from %s", np.isfinite(placed[0]).sum(), file)
        return dynagp.Experiment(placed[0], noise_sd=level if column is None else placed[1])
    observed = dynagp.io.read_observed(file)
    # The model was loaded for this command alone, so it may keep a grid that its dates give it.
    schema, on_grid = by_dates(model._schema, observed)
    if schema is not model._schema:
        model._state = schema, model._core
    if on_grid is not None:
        observed = replace(observed, time=on_grid, _is_dated=False)
    observed = in_terms_of(schema, observed)
    values, shape, wanted = observed.values, model.output_shape_, output_names(model)
    noise: float | Array | None = level
    if column is not None:
        noise = np.abs(in_terms_of(schema, dynagp.io.read_observed(replace(file, columns=column))).values)
    if wanted and observed.names:
        order = _output_order(observed.names, wanted, str(file))
        values = values[..., order]
        noise = noise[..., order] if isinstance(noise, np.ndarray) and noise.shape == values.shape else noise
    time = observed.time
    if time is not None and model.time_ is None:
        if len(values) != (shape or (1,))[0] or (np.diff(time) <= 0).any():
            raise ValueError(
                f"{file} has times, but the model has no grid to place them on; fit it with --time"
            )
        log.warning("the model has no grid, so the values of %s are taken as its steps, in order", file)
        time = None
    if time is not None and values.ndim == 2 and len(shape) == 1:
        log.info("the %d columns of %s are taken as repeats of one measurement", values.shape[1], file)
        values, noise = values.T, noise.T if isinstance(noise, np.ndarray) else noise
    if time is None and values.size == np.prod(shape) and (values.ndim == 1 or not shape):
        values = values.reshape(shape)
        noise = noise.reshape(shape) if isinstance(noise, np.ndarray) else noise
    log.info("read %d measured values from %s", np.isfinite(values).sum(), file)
    if time is not None and values.ndim == len(shape) > 1:
        # As an `Observed`, its rows are known to be the times.
        return dynagp.Experiment(replace(observed, values=values), time, noise)
    return dynagp.Experiment(values, time, noise)


def _output_order(given: list[str], wanted: list[str], file: str) -> list[int]:
    """Where each of the model's outputs is among the measured ones."""
    from dynagp.io._cells import key, located

    keys = [name if given.count(name) and name in wanted else key(name) for name in given]
    found = [next((j for j, known in enumerate(keys) if known in (name, key(name))), -1) for name in wanted]
    for k, places in enumerate(located(wanted, given)):
        if found[k] < 0 and len(places) == 1 and places[0] not in found:
            found[k] = places[0]
    if -1 not in found:
        return found
    if len(given) == len(wanted) and all(j in (-1, place) for place, j in enumerate(found)):
        log.warning("the columns of %s (%s) are taken as %s, in order", file, listing(given), listing(wanted))
        return list(range(len(given)))
    raise ValueError(
        f"{file} has {listing(given)}, but the model's outputs are {listing(wanted)}; rename its columns"
    )
