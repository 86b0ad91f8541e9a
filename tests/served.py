"""`dynagp serve` in a process of its own, and models to serve."""

import json
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import xarray as xr

import dynagp

TIME = np.linspace(0, 2, 50)
# A name that would be markup, were it not kept as text.
ODD = "<img src=x onerror=document.title=1></script>"
INPUTS = dynagp.Inputs(
    {
        "rate": dynagp.Real(0.1, 10, log=True),
        ODD: (1, 3),
        "layers": dynagp.Whole(1, 4),
        "soil": dynagp.Category(["clay", "<b>sand</b>"]),
    }
)


def curve_model():
    X = INPUTS.design(40)
    rate, size, layers = X.to_numpy()[:, :3].astype(float).T[:, :, None]
    Y = size * np.exp(-rate * TIME) + 0.1 * layers * TIME + (X[["soil"]] == "clay").to_numpy()
    return dynagp.Emulator(inputs=INPUTS, effort=0.05, n_jobs=1).fit(X, Y, time=TIME)


def map_model():
    X, (lat, lon) = dynagp.Inputs({"east": (0, 1), "size": (1, 2)}).design(25), np.ogrid[60:40:12j, 0:30:16j]
    east, size = X.to_numpy().T[:, :, None, None]
    values = size * np.exp(-(((lon - 30 * east) / 12) ** 2) - ((lat - 54) / 9) ** 2)
    values[:, -3:, :4] = np.nan
    Y = xr.DataArray(
        values, {"lat": lat.ravel(), "lon": lon.ravel()}, ("run", "lat", "lon"), "dust", {"units": "g"}
    )
    return dynagp.Emulator(effort=0.05, n_jobs=1).fit(X, Y)


@contextmanager
def served(model, folder, *flags):
    """Its address and its process."""
    model.save(folder / "model.dynagp")
    line = [sys.executable, "-m", "dynagp", "serve", str(folder / "model.dynagp"), "--port", "0", *flags]
    with (
        (folder / "log").open("wb") as log,
        subprocess.Popen([*line, "--json"], stdout=subprocess.PIPE, stderr=log, text=True) as process,
    ):
        try:
            said = ""
            while not said.endswith("}\n") and (more := process.stdout.readline()):
                said += more
            assert said, (folder / "log").read_text()
            yield json.loads(said)["url"], process
        finally:
            process.terminate()
