"""What a stored object is asked, in plain values: by the release that wrote it, and again by the tests."""

import dataclasses
import inspect
import math

import numpy as np

import dynagp
from promises.surface import RELEASES, recorded

TARGETS = [[0.25, 12.0], [0.5, 15.0], [0.8, 19.0]]
MORE = [[0.3, 13.0], [0.7, 17.0]]
ATTRIBUTES = {
    path.rpartition(".")[2]: entry["attributes"]
    for path, entry in recorded(RELEASES[-1]).items()
    if "bases" in entry
}
# A path, prose that may be reworded, and what `labels` asks in public terms.
UNASKED = {"checkpoint", "headline", "reasons", "output_labels_"}
# These are sampled when they are asked for, and chains part ways on another CPU.
UNASKED |= {"log_evidence", "log_evidence_error"}
LONG = 100
FORCING = [0.2, 0.9, 0.4, 0.6, 0.1]
POINTS = [[0.3, 0.3], [0.7, 0.3], [0.7, 0.7], [0.3, 0.7]]


def runs(count, time=(0.0, 0.5, 1.0, 2.0)):
    x = np.random.default_rng(0).random((count, 2)) * [1, 10] + [0, 10]
    x[:2] = [[0, 10], [1, 20]]
    return x, simulate(x, time)


def simulate(x, time=(0.0, 0.5, 1.0, 2.0)):
    x = np.asarray(x)
    return x[:, 1:] * np.exp(-x[:, :1] * time) + np.sin(3 * x[:, :1] + time)


def plain(value):
    """`value` as JSON holds it. A long array is thinned."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if type(value).__module__.startswith(("dynagp", "promises")):
        return answers(value)
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if inspect.isfunction(value):
        return value.__name__
    array = np.asarray(value)
    if array.size > LONG:
        return {"shape": list(array.shape), "some": plain(array.ravel()[:: math.ceil(array.size / 40)])}
    return (array.astype(str) if array.dtype.kind in "Mm" else array).tolist()


def attributes(thing):
    kind = next(kind.__name__ for kind in type(thing).__mro__ if kind.__name__ in ATTRIBUTES)
    names = [name for name in ATTRIBUTES[kind] if name not in UNASKED]
    if kind != type(thing).__name__ and dataclasses.is_dataclass(thing):
        names += [field.name for field in dataclasses.fields(thing)]
    return {name: getattr(thing, name) for name in names if hasattr(thing, name)}


def spread(prediction):
    return {"interval": prediction.interval(0.9), "cov": prediction.cov(-1), "df": prediction.df}


def predictions(model):
    mean, std = model.predict(TARGETS, return_std=True)
    found = {"X": TARGETS, "mean": mean, "std": std, **spread(model.predict_dist(TARGETS))}
    if hasattr(model, "gradient"):
        found["gradient"] = model.gradient(TARGETS)
    return found


def labels(model):
    import pandas as pd

    names = getattr(model, "feature_names_in_", None)
    mean = model.predict(pd.DataFrame(TARGETS, columns=names))
    found = {"container": type(mean).__name__}
    if found["container"] in ("DataArray", "Dataset"):
        found |= {"dims": list(mean.sizes), "attrs": mean.attrs}
        found["ticks"] = {dim: [str(tick) for tick in index] for dim, index in mean.indexes.items()}
    if found["container"] in ("DataArray", "Series"):
        found["name"] = mean.name
    return found


def answers(thing):
    found = {"class": type(thing).__name__, "attributes": attributes(thing)}
    match found["class"]:
        case _ if isinstance(thing, dynagp.Model):
            if hasattr(thing, "bounds_"):
                found |= predictions(thing) | {"labels": labels(thing), "tag": getattr(thing, "tag", None)}
        case "DynamicEmulator":
            found["given"] = predictions(thing.given(FORCING))
        case "MeshEmulator":
            found["given"] = predictions(thing.given(POINTS))
            found["given cells"] = predictions(thing.given(dynagp.Mesh(POINTS, [[0, 1, 2], [0, 2, 3]])))
        case "Derived":
            found |= predictions(thing)
        case "Inputs":
            found["variables"] = [repr(thing[name]) for name in thing]
        case "Optimum" | "Risk":
            found["interval"] = thing.interval()
        case "Prediction":
            found |= spread(thing)
        case "Calibration" | "SequentialCalibrationResult":
            found |= {"interval": thing.interval(), "draws": np.shape(thing.predict(3))}
        case "HistoryMatch":
            found["implausibility"] = thing.implausibility(TARGETS)
        case "ModularCalibration":
            found["prediction"] = thing.predict_dist([[0.25], [0.5]])
        case "Propagation":
            found |= {"interval": thing.interval(), "exceedance": thing.exceedance(10.0)}
        case "Simulator":
            found["outputs"] = thing(thing.bounds.mean(axis=1)[None])
    return plain(found)


def grown(model, outputs):
    """The predictions after two more runs."""
    return plain(predictions(model.add_runs(MORE, outputs)))


def resumed(search):
    """The answer once the pending runs are told."""
    search.tell(search.pending, simulate(search.pending))
    return plain({"X": search.X, "pending": search.pending, "x": search.result().x})


def inverted(model, observed, time):
    return plain(dynagp.invert(model, observed, time=time).x)
