"""The command line, from files to results, as a user meets it."""

import io
import json
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dynagp
from dynagp.cli import main

pytestmark = pytest.mark.usefixtures("in_scratch_folder")

COMMANDS = ["demo", "design", "fit", "validate", "info", "predict", "calibrate", "invert", "sensitivity"]
T = np.linspace(0, 2, 9)
X = pd.DataFrame(
    dynagp._data._design.latin_hypercube(25, np.array([[1.0, 2.0], [0.5, 1.5]])), columns=["size", "rate"]
)
NEW = pd.DataFrame({"rate": [0.8, 1.2], "size": [1.3, 1.7]})
QUICK = "--model svdgp --set explained=0.99999 --n-jobs 1"


def decay(x):
    return x[["size"]].to_numpy() * np.exp(-x[["rate"]].to_numpy() * T)


@pytest.fixture
def run(capsys):
    """Run a command. Gives standard output, or for an expected failure its one message."""

    def run(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr().err
        out, run.err = capsys.readouterr()
        if status == 0:
            return out
        assert out == ""
        (message,) = [line for line in run.err.splitlines() if line.startswith("dynagp")]
        assert "Traceback" not in run.err
        assert "unexpected" not in message
        return message

    return run


@pytest.fixture
def files(in_scratch_folder):
    X.to_csv("x.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    pd.DataFrame(decay(X), columns=T).to_csv("y.csv", index=False)
    pd.DataFrame({"time": T, "level": decay(NEW)[0]}).to_csv("seen.csv", index=False)


@pytest.fixture
def model(files, run):
    run(f"fit x.csv y.csv -o m.dynagp {QUICK}")
    return dynagp.load("m.dynagp")


def table(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse(run, command):
    examples = run(f"{command} --help").partition("examples:")[2].strip().splitlines()
    assert examples
    for example in examples:
        assert (
            dynagp.cli._main._parser().parse_args(shlex.split(example.partition(" >")[0])[1:]).run.__name__
            == command
        )


def test_as_a_module_and_into_a_closed_pipe():
    command = [sys.executable, "-m", "dynagp", "design", "a=0:1", "-n", "20000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "run,a\n"
        process.stdout.close()
        assert process.stderr.read() == ""


def test_demo(run):
    facts = json.loads(run("demo --n-runs 150 --n-predictions 50 --n-jobs 1 --json"))
    assert facts["median_relative_rmse"] < facts["relative_rmse"] < 1
    assert facts["coverage"] > 0.8
    assert Path(facts["picture"]).read_bytes().startswith(b"\x89PNG")


def test_the_default_model_from_files_to_predictions(run, files):
    assert run("fit x.csv y.csv -o m.dynagp --n-jobs 1") == run("info m.dynagp")
    assert isinstance(dynagp.load("m.dynagp"), dynagp.Emulator)
    predicted = table(run("predict m.dynagp new.csv"))
    assert predicted.columns.astype(float).tolist() == T.tolist()
    np.testing.assert_allclose(predicted, decay(NEW), atol=0.01)
    facts = json.loads(run("info m.dynagp --json"))
    assert (facts["n_runs"], list(facts["inputs"]), facts["time"]) == (25, ["size", "rate"], T.tolist())


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet", "npy"])
def test_predictions_read_back(run, model, suffix):
    assert run(f"predict m.dynagp new.csv -o out.{suffix}") == ""
    read = dynagp.io.read_runs("new.csv", f"out.{suffix}").Y
    # A sheet keeps 16 digits.
    np.testing.assert_allclose(read, model.predict(NEW), rtol=1e-15 if suffix == "xlsx" else 0)


def test_spread_and_intervals(run, model):
    expected = model.predict_dist(NEW)
    long = table(run("predict m.dynagp new.csv --long --std --interval 0.9"))
    assert list(long) == ["row", "time", "mean", "std", "low", "high"]
    np.testing.assert_allclose(long["high"], np.ravel(expected.interval(0.9)[1]))
    np.testing.assert_allclose(
        table(run("predict m.dynagp new.csv --std"))["std 0.25"], np.asarray(expected.std)[:, 1]
    )
    assert np.array_equal(json.loads(run("predict m.dynagp new.csv --std --json"))["std"], expected.std)
    run("predict m.dynagp new.csv --std -o out.npz")
    with np.load("out.npz") as arrays:
        assert np.array_equal(arrays["std"], expected.std)


def test_validate(run, files):
    facts = json.loads(run(f"validate x.csv y.csv --json --report r.html --n-splits 3 {QUICK}"))
    expected = dynagp.cross_validate(dynagp.SvdGP(explained=0.99999, n_jobs=1), X, decay(X), n_splits=3)
    assert facts["relative_rmse"] == pytest.approx(expected.relative_rmse)
    assert facts["worst_in_design"] == (expected.worst + 1).tolist()
    assert "<html" in Path("r.html").read_text()


def test_calibrate_in_other_units_at_other_times(run, model):
    time, noise = np.array([0.1, 0.1, 0.6, 1.3, 1.9]), np.array([5, -5, 3, -4, 2])
    level = 1300 * np.exp(-0.8 * time) + noise
    pd.DataFrame({"time [ms]": 1000 * time, "level": level, "sd": 10.0}).to_csv("seen.csv", index=False)
    assert "--columns" in run("calibrate m.dynagp seen.csv", 1)
    flags = "--columns level --factor 1e-3 --time-factor 1e-3 --n-effective 100"
    text = run(f"calibrate m.dynagp seen.csv {flags} --noise-sd sd -o draws.csv")
    assert text == run(f"calibrate m.dynagp seen.csv {flags} --noise-sd 10")
    draws = pd.read_csv("draws.csv")
    np.testing.assert_allclose(draws[["size", "rate"]].mean(), [1.3, 0.8], atol=0.03)
    assert 0.003 < draws["size"].std() < 0.03


def test_invert(run, model):
    facts = json.loads(run("invert m.dynagp seen.csv --json --fixed SIZE=1.3 --plot fit.svg"))
    assert facts == dynagp.invert(model, decay(NEW)[0], time=T, fixed={"size": 1.3}).to_dict()
    assert "<svg" in Path("fit.svg").read_text()


def test_named_outputs_are_matched_by_name(run, files):
    pd.DataFrame(decay(X)[:, [0, 4]], columns=["first", "later"]).to_csv("y.csv", index=False)
    pd.DataFrame(decay(NEW)[:1, [4, 0]], columns=["Later", "First"]).to_csv("seen.csv", index=False)
    run(f"fit x.csv y.csv -o m.dynagp {QUICK}")
    assert list(table(run("predict m.dynagp new.csv"))) == ["first", "later"]
    expected = dynagp.invert(dynagp.load("m.dynagp"), decay(NEW)[0, [0, 4]])
    assert json.loads(run("invert m.dynagp seen.csv --json")) == expected.to_dict()


def test_several_curves_for_each_run(run, files):
    def long(x):
        level = decay(x).ravel()
        return pd.DataFrame(
            {"run": np.repeat(range(len(x)), len(T)), "t": np.tile(T, len(x)), "u": level, "v": level**2}
        )

    long(X).to_csv("y.csv", index=False)
    long(NEW[:1])[["t", "v", "u"]][::2].to_csv("seen.csv", index=False)
    run(f"fit x.csv y.csv --outputs u,v -o m.dynagp {QUICK}")
    predicted = table(run("predict m.dynagp new.csv --long")).query("output == 'v'")
    np.testing.assert_allclose(predicted["mean"], long(NEW)["v"], atol=0.02)
    np.testing.assert_allclose(table(run("predict m.dynagp new.csv"))["u 0.0"], NEW["size"], atol=0.02)
    best = json.loads(run("invert m.dynagp seen.csv --columns v,u --json"))["x"]
    assert best == pytest.approx([1.3, 0.8], abs=0.02)


def test_sensitivity(run, model):
    facts = json.loads(run("sensitivity m.dynagp --fixed rate=1 --json"))
    np.testing.assert_allclose(facts["total"], [1, 0], atol=0.02)


def test_design(run):
    design = table(run("design a=-2:-1 rate=1e-4:1 --log rate -n 8"))
    assert design["run"].tolist() == list(range(1, 9))
    assert (
        sorted(np.floor(8 * (design["a"] + 2)))
        == sorted(np.floor(2 * np.log10(design["rate"]) + 8))
        == list(range(8))
    )


def test_a_message_names_the_flag_that_settles_it(run, files):
    Path("runs").mkdir()
    for row, curve in enumerate(decay(X)[:10], 1):
        np.savetxt(f"runs/out{row}.txt", np.column_stack([T, 2 * curve, curve]), header="time heat level")
    assert re.search("10 runs.*--rows 1-10.*--outputs level", run("info x.csv runs", 1))
    assert json.loads(run("info x.csv runs --rows 1-10 --outputs level --json"))["output_shape"] == [9]
    np.savetxt("y.txt", np.vstack([T, decay(X)[1:]]))
    assert "--y-header yes" in run("info x.csv y.txt", 1)
    assert json.loads(run("info x.csv y.txt --y-header yes --rows 2-25 --json"))["time"] == T.tolist()


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit x.csv y.csv", 2, "-o"),
        ("fit x.csv y.csv -o a --model forest", 2, "choose from Emulator"),
        ("fit x.csv y.csv -o a --set depth=3", 1, "no option 'depth'"),
        ("fit x.csv y.csv -o a --set effort=much", 1, "effort"),
        ("fit x.csv y.csv -o a --model gp", 1, "output"),
        ("fit x.csv y.csv -o a --time 0:1", 1, "START:STOP:COUNT"),
        ("fit x.csv y.csv -o a --rows 0-99", 1, "from 1 to 25"),
        ("fit x.csv absent.csv -o a", 1, "absent.csv"),
        ("fit x.csv y.csv -o nowhere/a", 1, "no folder"),
        ("fit x.csv y.csv -o new.csv", 1, "no model file"),
        ("predict x.csv new.csv", 1, "x.csv"),
        ("predict absent new.csv", 1, "absent"),
        ("predict m.dynagp m.dynagp", 1, "it is a model"),
        ("predict m.dynagp seen.csv", 1, "lacks the inputs size, rate.*--inputs"),
        ("predict m.dynagp new.csv --resume", 1, "zarr"),
        ("predict m.dynagp new.csv -o out.doc", 1, r"\.csv"),
        ("invert m.dynagp seen.csv --fixed depth=1", 1, "no input 'depth'"),
        ("design a=2:1", 1, "LOW below HIGH"),
        ("design a=2", 2, "LOW:HIGH"),
    ],
)
def test_a_failure_is_one_message(run, model, line, status, message):
    assert re.search(message, run(line, status))


def test_an_input_is_never_overwritten(run, model):
    with suppress(OSError):  # Windows allows such links only to some users
        Path("link.csv").symlink_to("new.csv")
    Path("hard.csv").hardlink_to("new.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for line in (
        "fit x.csv y.csv -o ./y.csv",
        "fit x.csv 'y*' -o y.csv",
        "fit x.csv y.csv --time seen.csv -o seen.csv",
        *["predict m.dynagp new.csv -o link.csv"] * Path("link.csv").exists(),
        "predict m.dynagp new.csv -o hard.csv",
        "calibrate m.dynagp seen.csv -o seen.csv",
    ):
        assert "also an input" in run(line, 1)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_names_stay_text_in_all_that_is_written(run, files):
    openpyxl = pytest.importorskip("openpyxl")
    names, outputs = ["=1+1", "<script>$\\nope$"], ["=2+2", "@a$b$"]
    X.set_axis(names, axis=1).assign(run=[f"=A{i}" for i in range(25)]).to_csv("x.csv", index=False)
    pd.DataFrame(decay(X)[:, [0, 4]], columns=outputs).to_csv("y.csv", index=False)
    pd.DataFrame(decay(NEW)[:1, [0, 4]], columns=outputs).to_csv("seen.csv", index=False)
    run(f"fit x.csv y.csv -o m.dynagp --report fit.html {QUICK}")
    run("calibrate m.dynagp seen.csv --noise-sd 0.01 --n-effective 50 --report cal.html -o draws.csv")
    run("sensitivity m.dynagp --plot sobol.svg")
    run("design =1+1=0:1 -o design.csv")
    run("predict m.dynagp x.csv -o out.csv")
    run("predict m.dynagp x.csv --long -o long.csv")
    run("predict m.dynagp x.csv -o out.xlsx")
    for name in ("fit.html", "cal.html", "sobol.svg"):
        assert "<script" not in Path(name).read_text()
    for name in ("draws.csv", "design.csv", "out.csv", "long.csv"):
        assert not re.search(r'(?m)(^|,)"?[=@+]', Path(name).read_text())
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert [(cell.value, cell.data_type) for cell in (sheet["B1"], sheet["A2"])] == [
        ("=2+2", "s"),
        ("=A0", "s"),
    ]
    for name in ("out.csv", "out.xlsx"):
        assert dynagp.io.read_runs("x.csv", name).output_names == outputs


def test_an_interrupted_prediction_resumes(run, model, monkeypatch):
    zarr = pytest.importorskip("zarr")
    many = dynagp._data._design.latin_hypercube(128, model.bounds_)
    np.save("many.npy", many)
    expected, write, starts = model.predict(many), dynagp.cluster._zarr._write, []

    def interrupted_once(model, group, wanted, start, x):
        starts.append(start)
        if len(starts) == 3:
            raise KeyboardInterrupt
        write(model, group, wanted, start, x)

    monkeypatch.setattr(dynagp.cluster._zarr, "_write", interrupted_once)
    assert "--resume" in run("predict m.dynagp many.npy -o out.zarr", 130)
    assert "--resume" in run("predict m.dynagp many.npy -o out.zarr", 1)
    run("predict m.dynagp many.npy -o out.zarr --resume")
    assert starts == [0, 32, 64, 64, 96]
    assert np.array_equal(zarr.open("out.zarr")["mean"][:], expected)


@pytest.mark.slow
def test_a_scheduler_address(run, model):
    distributed, zarr = pytest.importorskip("distributed"), pytest.importorskip("zarr")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1, "threads_per_worker": 1}
    with distributed.LocalCluster(**local) as cluster:
        flag = f"--scheduler {cluster.scheduler_address}"
        run(f"predict m.dynagp new.csv --std -o out.zarr {flag}")
        assert run(f"validate x.csv y.csv {QUICK} {flag}") == run(f"validate x.csv y.csv {QUICK}")
    assert np.array_equal(zarr.open("out.zarr")["std"][:], model.predict_dist(NEW).std)


def test_a_prior_names_its_family(model, run):
    quick = "calibrate m.dynagp seen.csv --noise-sd 5 --n-effective 200 --json"
    rate = json.loads(run(f"{quick} --prior rate=normal:1.2:0.01"))["inputs"]["rate"]
    assert (rate["mean"], rate["sd"]) == pytest.approx((1.2, 0.01), abs=0.003)
    assert "use --bounds" in run(f"{quick} --prior rate=0.5:1", status=2)


def test_a_column_of_the_design_gives_the_fidelities(files, run):
    levels = (np.arange(len(X)) % 3 == 0).astype(int)
    y = np.where(levels[:, None], decay(X), 0.7 * decay(X) + 0.2 * T)
    X.assign(Level=levels).to_csv("x.csv", index=False)
    pd.DataFrame(y, columns=T).to_csv("y.csv", index=False)
    flags = "x.csv y.csv --set effort=0.1 --n-jobs 1 --fidelity level"

    assert "predicts fidelity 1" in run(f"fit {flags} -o m.dynagp")
    model = dynagp.load("m.dynagp")
    assert list(model.feature_names_in_) == ["size", "rate"]
    np.testing.assert_allclose(model.predict(NEW[["size", "rate"]]), decay(NEW), atol=0.01)

    judged = np.array(json.loads(run(f"validate {flags} --json"))["worst_in_design"])
    assert sorted(judged - 1) == list(np.flatnonzero(levels))

    assert "the columns read are size" in run(f"fit {flags} -o m.dynagp --inputs size,rate", 1)
    assert "use Emulator" in run("fit x.csv y.csv --fidelity level --model svdgp -o m.dynagp", 1)
