"""
A masked map from NetCDF
========================

Each member of an ensemble is a NetCDF file, with the sea as a fill value. Coordinates, units and the mask go
through the model.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import xarray as xr

import dynagp
from dynagp import plot

lat = xr.DataArray(np.linspace(-60, 60, 25), dims="lat", attrs={"units": "degrees_north"})
lon = xr.DataArray(np.linspace(0, 350, 36), dims="lon", attrs={"units": "degrees_east"})
is_land = np.sin(np.radians(2 * lon)) + np.cos(np.radians(3 * lat + lon)) > -0.3


def simulator(warming, contrast, storm):
    wave = 3 * np.sin(np.radians(lon + 150 * storm)) * np.exp(-(((lat + 30) / 20) ** 2))
    field = (
        285 + 6 * warming * (lat.clip(0) / 60) ** 2 + (10 + 4 * contrast) * np.cos(np.radians(2 * lat)) + wave
    )
    return (
        field.where(is_land)
        .assign_coords(lat=lat, lon=lon)
        .drop_attrs(deep=False)
        .assign_attrs(units="K")
        .rename("tas")
    )


design = pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=["warming", "contrast", "storm"])
with TemporaryDirectory() as name:
    design.to_csv(Path(name, "design.csv"))
    for run, inputs in design.iterrows():
        simulator(*inputs).to_netcdf(Path(name, f"member{run}.nc"))
    runs = dynagp.io.read_runs(Path(name, "design.csv"), Path(name, "*.nc"))

model = dynagp.Emulator().fit(runs.X, runs.labelled())
print(runs)

# %%
# A new member, beside the truth.
plot.maps(model.predict_dist([[0.8, 0.3, 0.5]]), simulator(0.8, 0.3, 0.5).expand_dims("run"))

# %%
# Which input matters where.
dynagp.sensitivity(model).plot()
