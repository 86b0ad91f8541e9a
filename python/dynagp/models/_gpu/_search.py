"""A model's runs on the device, and the dispatches that search them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from math import ceil
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from dynagp import _core
from dynagp._data._arrays import Array
from dynagp.exceptions import warn
from dynagp.models._gpu._device import USE_CPU, Device, device

Rows: TypeAlias = NDArray[np.uint32]

# A float is known by its bytes.
SINGLE, DOUBLE = 4, 8
# For the core: a design that it must find itself.
_LEFT = np.iinfo(np.uint32).max
_KERNELS = ("gaussian", "matern32", "matern52", "power_exponential")
# The most threads in a workgroup, if the device allows so many.
_THREADS = 1024
# A search is done again in double precision if rounding could change a chosen gain by this share.
_TOLERANCE = 0.2
# Targets in one dispatch, and the memory for their state, which fill a large GPU. A small one halves them.
_MOST_TARGETS = 2048
_STATE_BYTES = 2 << 30
# A system resets a GPU that is busy for two seconds. So a dispatch ends after about this many turns of a
# thread's loops, in which all targets together read some gigabytes.
_TURNS = 1 << 10
# Mesa's software device leaves every loop, without a word, after 65,535 turns in all.
_SOFTWARE_TURNS = 60_000


def check_method(method: object) -> None:
    if method != "alc":
        raise ValueError(f"device='gpu' serves method='alc' alone; fit with that method, or {USE_CPU}")


def _pairs(values: Array) -> NDArray[np.float32]:
    """Each value as the sum of two singles. A product of two such values stays finite."""
    values = values.clip(-1e18, 1e18)
    high = values.astype(np.float32)
    return np.stack([high, (values - high).astype(np.float32)], axis=-1)


class Resident:
    """What stays on the device for one fitted model: its runs, and its compiled shaders."""

    def __init__(self, core: _core.LocalGp, gpu: Device) -> None:
        options, self.begins_in_single = core.search_options()
        check_method(options["method"])
        x, sizes, kernel = core.scaled_runs(), options["sizes"], options["gp"]["kernel"]
        self.gpu, self.inputs = gpu, int(x.shape[1])
        self.size, self.start = int(sizes["n_neighbors"]), int(sizes["n_start"])
        self.candidates = int(sizes["n_candidates"])
        # Rows begin on a cache line, and the threads, in whole warps, have about equal shares of a row.
        self._quads = 8 * ceil(self.candidates / 32)
        self._share = ceil(self._quads / min(_THREADS, gpu.group_threads))
        self._threads = 32 * ceil(self._quads / self._share / 32)
        named: dict[str, float] = {kernel: 2.0} if isinstance(kernel, str) else kernel
        self._kernel, self._power = next(iter(named.items()))
        self._check_room(x)
        # On the unit cube, any inputs are within the range of singles.
        self._low, span = x.min(axis=0), np.ptp(x, axis=0)
        self._span = np.where(span > 0, span, 1.0)
        self._pipelines: dict[int, Any] = {}
        with gpu.in_use():
            self.runs = self.upload(_pairs((x - self._low) / self._span))

    def _check_room(self, x: Array) -> None:
        gpu, real = self.gpu, DOUBLE if self.gpu.has_doubles else SINGLE
        fewer = "lower n_candidates or n_neighbors"
        for what, needed, room, way_out in (
            ("the runs", x.nbytes, gpu.buffer_bytes, "use fewer runs"),
            ("one target's search", self.state_bytes(real), gpu.buffer_bytes, fewer),
            ("a design in workgroup memory", real * self._rows + 64, gpu.group_bytes, "lower n_neighbors"),
        ):
            if needed > room:
                raise MemoryError(
                    f"{gpu.name} has {room:,} bytes for {what}, but {needed:,} are needed; "
                    f"{way_out}, or {USE_CPU}"
                )
        if gpu.is_software and self._turns(self.size) > _SOFTWARE_TURNS:
            raise ValueError(f"{gpu.name} cannot run loops as long as this search's; {fewer}, or {USE_CPU}")

    @property
    def _rows(self) -> int:
        return 2 + self.inputs + self.size

    def state_bytes(self, real: int) -> int:
        """Of one target."""
        return 4 * real * self._rows * self._quads

    def _turns(self, step: int) -> int:
        """No fewer than the turns of one thread's loops in that step, with the start in the first."""
        return self._share * (step + 2 * self.inputs + 8) + self._rows // self._threads + 8

    def dispatches(self) -> Iterator[tuple[int, int]]:
        """The steps of a search, in ranges."""
        first, turns = 0, 0
        for step in range(self.size):
            turns += self._turns(step)
            if turns > _TURNS and step > first:
                yield first, step
                first, turns = step, self._turns(step)
        yield first, self.size

    def upload(self, values: NDArray[Any], usage: str = "STORAGE") -> Any:
        return self.gpu.handle.create_buffer_with_data(data=np.ascontiguousarray(values), usage=usage)

    def shader_terms(self, terms: Array) -> NDArray[np.float32]:
        """The core's targets, weights and nuggets, as the shader takes them."""
        targets, weights, nuggets = np.split(terms, [self.inputs, 2 * self.inputs], axis=1)
        with np.errstate(over="ignore", under="ignore"):
            return _pairs(
                np.hstack([(targets - self._low) / self._span, np.sqrt(weights) * self._span, nuggets])
            )

    def pipeline(self, real: int) -> Any:
        if real not in self._pipelines:
            counts = {name.upper(): index for index, name in enumerate(_KERNELS)} | {
                "KERNEL": _KERNELS.index(self._kernel),
                "THREADS": self._threads,
                "INPUTS": self.inputs,
                "CANDIDATES": self.candidates,
                "QUADS": self._quads,
                "START": self.start,
                "SIZE": self.size,
            }
            lines = [
                f"alias Real = f{8 * real};",
                f"const DOUBLE = {str(real == DOUBLE).lower()};",
                f"const POWER = {self._power:.17e};",
                *(f"const {name} = {count}u;" for name, count in counts.items()),
                files(__package__).joinpath("alc.wgsl").read_text(encoding="utf-8"),
            ]
            module = self.gpu.handle.create_shader_module(code="\n".join(lines))
            self._pipelines[real] = self.gpu.handle.create_compute_pipeline(
                layout="auto", compute={"module": module, "entry_point": "main"}
            )
        return self._pipelines[real]


class Search:
    """What the core calls for each piece of one batch."""

    def __init__(self, model: Resident) -> None:
        self._model = model
        self._state: Any = None
        self._most_bytes = min(_STATE_BYTES, model.gpu.buffer_bytes)
        # Searches that needed double precision on a device without it.
        self.left = 0

    def __call__(self, terms: Array, candidates: Rows) -> Rows:
        model, candidates = self._model, candidates.reshape(len(terms), -1)
        if model.start == model.size:
            return candidates[:, : model.size].flatten()
        designs = np.full((len(terms), model.size), _LEFT, np.uint32)
        pairs, waiting = model.shader_terms(terms), np.arange(len(terms))
        for real in [SINGLE] * model.begins_in_single + [DOUBLE] * model.gpu.has_doubles:
            if not len(waiting):
                break
            count = self._make_room(real, len(waiting))
            for first in range(0, len(waiting), count):
                part = waiting[first : first + count]
                with model.gpu.in_use():
                    rows, doubt = self._run(real, pairs[part], candidates[part])
                is_sure = (doubt * np.finfo(np.float32).eps <= _TOLERANCE) | (real == DOUBLE)
                designs[part[is_sure]] = rows[is_sure]
            waiting = np.flatnonzero(designs[:, 0] == _LEFT)
        self.left += len(waiting)
        return designs.ravel()

    def _make_room(self, real: int, targets: int) -> int:
        """For the state of as many of these `targets` as the device can hold. Returns their number."""
        gpu, each = self._model.gpu, self._model.state_bytes(real)
        while True:
            count = max(min(targets, _MOST_TARGETS, self._most_bytes // each), 1)
            try:
                with gpu.in_use():
                    if self._state is None or self._state.size < count * each:
                        self.close()
                        self._state = gpu.handle.create_buffer(size=count * each, usage="STORAGE")
            except MemoryError:
                if count == 1:
                    raise
                self._most_bytes = count * each // 2
            else:
                return count

    def _run(
        self, real: int, terms: NDArray[np.float32], candidates: Rows
    ) -> tuple[Rows, NDArray[np.float32]]:
        model, handle, count = self._model, self._model.gpu.handle, len(terms)
        designs = handle.create_buffer(size=4 * count * (model.size + 1), usage="STORAGE|COPY_SRC")
        steps = handle.create_buffer(size=16, usage="UNIFORM|COPY_DST")
        buffers = (model.runs, model.upload(terms), model.upload(candidates), self._state, designs, steps)
        pipeline = model.pipeline(real)
        bindings = handle.create_bind_group(
            layout=pipeline.get_bind_group_layout(0),
            entries=[{"binding": i, "resource": {"buffer": buffer}} for i, buffer in enumerate(buffers)],
        )
        for first, end in model.dispatches():
            handle.queue.write_buffer(steps, 0, np.array([first, end, 0, 0], np.uint32))
            encoder = handle.create_command_encoder()
            work = encoder.begin_compute_pass()
            work.set_pipeline(pipeline)
            work.set_bind_group(0, bindings)
            work.dispatch_workgroups(count)
            work.end()
            handle.queue.submit([encoder.finish()])
        found = np.frombuffer(handle.queue.read_buffer(designs), np.uint32).reshape(count, -1)
        return found[:, :-1], found[:, -1].view(np.float32)

    def close(self) -> None:
        if self._state is not None:
            self._state.destroy()
            self._state = None


_residents: WeakKeyDictionary[_core.LocalGp, Resident] = WeakKeyDictionary()


def resident(core: _core.LocalGp) -> Resident:
    """The model on the device. It stays there while the core lives, and is no part of a copy or a pickle."""
    gpu = device()
    with gpu.lock:
        if core not in _residents:
            _residents[core] = Resident(core, gpu)
        return _residents[core]


@contextmanager
def searching(core: _core.LocalGp) -> Iterator[Search]:
    """The search for one batch."""
    model = resident(core)
    search = Search(model)
    try:
        yield search
    finally:
        with model.gpu.lock:
            search.close()
    if search.left:
        warn(
            f"{search.left:,} searches needed double precision, which {model.gpu.name} lacks, so the CPU did "
            f"them; fit with a larger nugget, or {USE_CPU}"
        )
