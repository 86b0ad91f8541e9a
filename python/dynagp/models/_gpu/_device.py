"""The one GPU that a process uses, and its failures in plain words."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from dynagp._support._extras import require

USE_CPU = "set device='cpu'"

# wgpu's own variable for choosing among adapters.
_CHOICE = "WGPUPY_WGPU_ADAPTER_NAME"
# The limits of which more than WebGPU's least is of use.
_BUFFER = ("max-buffer-size", "max-storage-buffer-binding-size")
_GROUP_BYTES = "max-compute-workgroup-storage-size"
_GROUP_THREADS = ("max-compute-invocations-per-workgroup", "max-compute-workgroup-size-x")


@dataclass(frozen=True)
class Device:
    """An open device, and what it can do."""

    wgpu: Any
    handle: Any
    name: str
    is_software: bool
    has_doubles: bool
    buffer_bytes: int
    group_bytes: int
    group_threads: int
    process: int = field(default_factory=os.getpid)
    lock: threading.RLock = field(default_factory=threading.RLock)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keeps other threads off the device, and explains its errors."""
        with self.lock:
            try:
                yield
            except (self.wgpu.GPUError, self.wgpu.GPUPipelineError, RuntimeError) as error:
                if "memory" in f"{type(error).__name__} {error}".lower():
                    raise MemoryError(
                        f"{self.name} has too little free memory; close what else uses it, predict fewer "
                        f"targets at a time, lower n_candidates or n_neighbors, or {USE_CPU}"
                    ) from error
                raise RuntimeError(
                    f"{self.name} could not run the search; update its driver, or {USE_CPU}"
                ) from error


_opened: list[Device] = []
_opening = threading.Lock()


def device() -> Device:
    """The fastest adapter's device. It is opened on first use."""
    if not _opened:
        with _opening:
            if not _opened:
                _opened.append(_open())
    if _opened[0].process != os.getpid():
        raise RuntimeError(
            "a forked process cannot use the GPU that its parent opened; start processes with "
            f"multiprocessing.get_context('spawn'), or {USE_CPU}"
        )
    return _opened[0]


def _open() -> Device:
    wgpu = require("wgpu", "device='gpu'")
    try:
        adapter = wgpu.gpu.request_adapter_sync(power_preference="high-performance")
        features = sorted({"shader-f64"} & set(adapter.features))
        limits = {name: adapter.limits[name] for name in (*_BUFFER, _GROUP_BYTES, *_GROUP_THREADS)}
        handle = adapter.request_device_sync(required_features=features, required_limits=limits)
    except (OSError, RuntimeError, ValueError, wgpu.GPUError) as error:
        chosen = f" named {os.environ[_CHOICE]!r} as {_CHOICE} asks" if os.environ.get(_CHOICE) else ""
        raise RuntimeError(
            f"device='gpu' found no usable GPU adapter{chosen}; install your GPU's driver for Vulkan, Metal "
            "or DirectX 12 (on Debian also libvulkan1, and for AMD or Intel mesa-vulkan-drivers), "
            f"or {USE_CPU}"
        ) from error
    name, is_software = adapter.info["device"], adapter.info["adapter_type"] == "CPU"
    if is_software and not os.environ.get(_CHOICE):
        # The results are sound, so this is no `DynagpWarning`.
        logging.getLogger("dynagp").warning(
            "the only GPU adapter is %s, which is software and slow; install your GPU's driver, or %s",
            name,
            USE_CPU,
        )
    # A shader's indices have 32 bits.
    buffer_bytes = min(*(limits[limit] for limit in _BUFFER), 1 << 32)
    group_bytes, threads = limits[_GROUP_BYTES], min(limits[limit] for limit in _GROUP_THREADS)
    return Device(wgpu, handle, name, is_software, bool(features), buffer_bytes, group_bytes, threads)
