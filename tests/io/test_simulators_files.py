"""Files as simulators and their run managers write them."""

import gzip
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose
from scipy.io import savemat

import dynagp
from dynagp import DynagpWarning
from dynagp.io import File, ReadError, read_inputs, read_observed, read_runs


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("x.csv", "a\n0.5\n1.5\n")


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")
    return name


@pytest.mark.parametrize("compression", ["gzip", "xz", "bzip2", None])
def test_r_files(compression):
    design, curves = (
        pd.DataFrame({"a": [0.5, 1.5]}, pd.Index(["p", "q"], object)),
        np.arange(6.0).reshape(2, 3),
    )
    rdata.write_rds("x.rds", design, compression=compression)
    rdata.write_rda(
        "all.RData", {"study": {"y": curves, "time": np.array([1.0, 2, 4])}}, compression=compression
    )
    runs = read_runs("x.rds", "all.RData")
    assert (runs.X.a.to_dict(), runs.Y.tolist()) == ({"p": 0.5, "q": 1.5}, curves.tolist())
    assert runs.time.tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.json", '{"model": {"k": K, "n": 3, "soil": "SOIL"}, "out": "run_K"}'),
        ("p.yaml", "model:\n  k: K  # a rate\n  n: 3e0\n  soil: SOIL\n"),
        ("p.toml", "[model]\nk = K\nn = 3\nsoil = 'SOIL'\n"),
        ("in.nml", "&model\n k = Kd0, n = 3 ! steps\n soil = 'SOIL'\n/\n"),
        ("p.txt", "# inputs\nk = K\nn: 3\nsoil SOIL\n"),
        ("params.in", " 3 variables\n K k\n 3 n\n SOIL soil\n 1 functions\n K eval_id\n"),
        ("p.csv", "k,n,soil\nK,3,SOIL\n"),
    ],
)
def test_a_file_of_parameters_for_each_run(name, text):
    for run, k, soil in ((2, 0.5, "clay"), (10, 1.5, "sand"), (11, 2.5, "clay")):
        write(f"run{run}/{name}", text.replace("K", str(k)).replace("SOIL", soil))
        write(f"run{run}/out.dat", f"t y\n0 {k}\n1 7\n")
    runs = read_runs(f"run*/{name}", "run*/out.dat")
    assert runs.X.to_dict("list") == {"k": [0.5, 1.5, 2.5], "soil": ["clay", "sand", "clay"]}
    assert (runs.X.index.tolist(), runs.Y[:, 0].tolist()) == (["run2", "run10", "run11"], [0.5, 1.5, 2.5])


def design_of(text, name="p.txt", **options):
    for k in "123":
        write(f"r{k}/{name}", text.replace("K", k))
    return read_inputs(File(f"r*/{name}", **options)).to_dict("list")


@pytest.mark.parametrize(
    "text",
    [
        "k;n;soil\nK,5;K.000;clay\n",
        '"k","n"\n"K.5","K,000"\n',
        "sep=,\nThe study,,,\n,,,\nsoil,k,n,\n-,m,-,\nclay,K.5,K000,\n,,,\n",
        "\tk\tn\n0\tK.5\tK000\n",
        '"name","value"\n"k","K.5"\n"n","K000"\n',
        "k = K.5 ; a rate\nn = K000; // steps\n",
        '```json\n// saved\n{"k":\xa0K.5, "n": K000}\n```\n',
    ],
)
def test_parameters_as_people_save_them(text):
    assert design_of(text) == {"k": [1.5, 2.5, 3.5], "n": [1000, 2000, 3000]}


@pytest.mark.parametrize("name", ["flow rate", "depth (m)"])
@pytest.mark.parametrize("mark", ["=", ",", " : ", "\t"])
def test_a_parameter_with_spaces_in_its_name(name, mark):
    assert design_of(f"{name}{mark}K.5\nn{mark}K\n") == {name: [1.5, 2.5, 3.5], "n": [1, 2, 3]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n = K\nk = K.5 m\n", "k is '1.5 m', which is not a plain number"),
        ("n = K\nk = K.5, j = 2\n", "not a plain number"),
        ("n,K,checked\nk,K.5,checked\n", "not a plain number"),
        ("n = K\nk K.5 m\n", "'k 1.5 m' differs between runs"),
        ("n;k\nK;K,234\n", "decimal mark"),
        ('{"n": K, "k": "K,234"}', "decimal mark"),
        ('{"n": K, "k": K, "k": 7}', "'k' twice"),
    ],
)
def test_no_parameter_is_lost_or_guessed(text, message):
    with pytest.raises(ReadError, match=message):
        design_of(text)


def test_names_and_stamps_are_no_parameters():
    text = "Written on 2024-01-0K at 10:0K\nk = K.5\nout = runs/K.txt\nday = 0K Jan 2024\nhash = Kfa9c0e\n"
    assert design_of(text) == {"k": [1.5, 2.5, 3.5]}


@pytest.mark.parametrize(("cell", "options"), [("2.5x", {}), ("n/a", {}), ("-999", {"na_values": ["-999"]})])
def test_one_bad_value_does_not_drop_its_input(cell, options):
    for run, k in enumerate(["0.5", cell, "1.5"]):
        write(f"r{run}/p.txt", f"n = {run}\nk = {k}\n")
    with pytest.raises(ReadError, match=r"not a plain number|'k' is missing"):
        read_inputs(File("r*/p.txt", **options))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('flow\n""\n1.5\n""\n2.5\n', [np.nan, 1.5, np.nan, 2.5]),
        ("NaN,1.5,2.5,NaN\n", [np.nan, 1.5, 2.5, np.nan]),
        ("name,value\na,\nb,1.5\nc,2.5\n", [np.nan, 1.5, 2.5]),
        ("\uff11\uff0e\uff15\n2.5\n3.5\n", [1.5, 2.5, 3.5]),
    ],
)
def test_no_value_of_a_vector_loses_its_place(text, values):
    write("o.csv", text)
    assert_allclose(read_observed("o.csv").values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<0.5\n1.5\n2.5\n", "line 1.*not a number"),
        ("name,value\na,~0.5\nb,1.5\nc,2.5\n", "line 2.*not a number"),
        ("<0.5,1.5,2.5\n", "line 1.*not a number"),
        ('The gauge\n""\n1.5\n2.5\n', "line 2.*write NA, or remove the line"),
    ],
)
def test_a_doubtful_first_value_is_not_passed_over(text, message):
    with pytest.raises(ReadError, match=message):
        read_observed(write("o.csv", text))


def test_a_measurement_in_broken_json():
    with pytest.raises(ReadError, match="line 2: it is not valid JSON"):
        read_observed(write("o.json", '{"t": [0, 1],\n"y": [2, 3'))


@pytest.mark.parametrize("top", ["# Time U\n# Source: probe\n", "t,U,\n", "t\tU\n[s]\t[m/s]\n\n"])
def test_the_names_and_the_first_row_of_vectors(top):
    observed = read_observed(File(write("U", f"{top}0 (1 NaN)\n1 (2 ****)\n2 (3 4)\n"), columns="U_1"))
    assert observed.values.tolist() == [1, 2, 3]
    observed = read_observed(File(write("U", f"{top}0 (1 ****)\n1 (2 3)\n2 (3 4)\n"), columns="U_1"))
    assert observed.values.tolist() == [1, 2, 3]


def test_yaml_runs_no_code():
    for run in "12":
        write(f"r{run}/p.yaml", "k: !!python/object/apply:os.mkdir [made]\n")
    with pytest.raises(ReadError, match="damaged"):
        read_inputs("r*/p.yaml")
    assert not Path("made").exists()


@pytest.mark.parametrize("by_time", [False, True])
def test_a_sweep(by_time):
    rows = [(k, t) for k in (2.5, 0.5) for t in range(3)]
    lines = [f"{k} {t} {k * t}\n" for k, t in (sorted(rows, key=lambda row: row[1]) if by_time else rows * 2)]
    write("s.txt", "% k (1/s)    Time (s)    T (K)\n" + "".join(lines))
    runs = read_runs(File("s.txt", columns="k"), "s.txt")
    assert len(runs.X) == (2 if by_time else 4)
    assert_allclose(runs.Y, runs.X.to_numpy() * runs.time)


@pytest.mark.parametrize("units", ["bar,degC", "m,1", "kg m-3,furlong", "14n,5s", "-,W/m^2"])
def test_a_row_of_units(units):
    frame = read_inputs(write("d.csv", f"load,temp\n{units}\n1.5,2.5\n3.5,0.5\n"))
    assert frame.to_dict("list") == {"load": [1.5, 3.5], "temp": [2.5, 0.5]}


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("Date/Time,v\n 01/01  23:00:00,1\n 01/01  24:00:00,2\n 01/02  01:00:00,3\n", [23, 24, 25]),
        ("time,v\n1970-01-01 23:00,1\n1970-01-01 24:00,2\n1970-01-02 01:00,3\n", [23, 24, 25]),
        ("YEAR Month Day hour v\n1970 1 1 23 1\n1970 1 1 24 2\n1970 1 2 1 3\n", [23, 24, 25]),
        ("year,month,v\n1970,1,1\n1970,2,2\n1971,1,3\n", [0, 744, 8760]),
        ("year,month,v\n1970,Jan,1\n1970,February,2\n1971,JAN,3\n", [0, 744, 8760]),
        ("year,doy,v\n1970,1,1\n1970,32,2\n1971,1,3\n", [0, 744, 8760]),
    ],
)
def test_dates(text, hours):
    observed = read_observed(write("o.txt", text))
    assert_allclose(24 * observed.time, hours)
    assert observed.values.tolist() == [1, 2, 3]


def test_dates_meet_a_model_that_counts_in_years():
    x, years = np.linspace(0, 1, 8)[:, None], 2020 + np.arange(12) / 12
    model = dynagp.SvdGP().fit(x, x * np.arange(12), time=years.round(4))
    write("o.csv", "year,month,v\n" + "".join(f"2020,{k + 1},{0.3 * k}\n" for k in range(12)))
    assert_allclose(dynagp.invert(model, read_observed("o.csv")).x, [0.3], atol=2e-3)


@pytest.mark.parametrize(
    "text",
    [
        "# Time U\n0\t(1 2 3)\n1\t(4 5 6)\n",
        't,U\n0,"[1, 2, 3]"\n1,"[4, 5, 6]"\n',
        "t U\n0 ((1 2) (3))\n1 ((4 5) (6))\n",
    ],
)
def test_vectors_in_brackets(text):
    observed = read_observed(File(write("U", text), columns="U_1,U_3"))
    assert (observed.time.tolist(), observed.values.tolist()) == ([0, 1], [[1, 3], [4, 6]])


@pytest.mark.parametrize(
    "text",
    [
        '@TYPE xy\n@ s0 legend "E"\n0.0 1.5\n1.0 2.5\n&\n',
        "Curveplot\nTime\nNode no.\n1 #pts=2\n* Minval= 0.0 at time= 0.0\n0.0 1.5\n1.0 2.5\nendcurve\n",
    ],
)
def test_comments_and_closing_lines(text):
    observed = read_observed(write("curve", text))
    assert (observed.time.tolist(), observed.values.tolist()) == ([0, 1], [1.5, 2.5])


def test_an_event_that_repeats_a_time():
    write("r/1.csv", "time,v\n0,0\n1,-2\n1,2\n2,0\n")
    write("r/2.csv", "time,v\n0,0\n0.5,1\n1,2\n1.5,3\n2,4\n")
    assert_allclose(read_runs("x.csv", "r").Y, [[0, -1, 2, 1, 0], [0, 1, 2, 3, 4]])


def test_a_number_that_is_a_name_and_a_position():
    write("p", "#  Probe 0 1\n#   Time\n1 11 21\n2 12 22\n")
    with pytest.raises(ReadError, match="name:1 or position:1"):
        read_observed(File("p", columns="1"))
    assert read_observed(File("p", columns="name:1")).values.tolist() == [21, 22]
    assert read_observed(File("p", columns="position:2")).values.tolist() == [11, 12]


def test_an_index_from_zero_whose_first_run_is_lost():
    write("d.csv", ",a\n0,10.5\n1,11.5\n2,12.5\n")
    for run in (1, 2):
        write(f"r/run_{run}.csv", f"t,y\n0,{10.5 + run}\n1,0\n")
    with pytest.raises(ReadError, match=r"no outputs for runs 0.*`rows='2-3'`"):
        read_runs("d.csv", "r")
    runs = read_runs("d.csv", "r", rows="2-3")
    assert runs.X.a.tolist() == runs.Y[:, 0].tolist() == [11.5, 12.5]


def test_words_among_ids():
    write("d.csv", "real_name,k\n1,1.5\nbase,2.5\n0,0.5\n")
    for run, k in (("0", 0.5), ("1", 1.5), ("base", 2.5)):
        write(f"r/out_{run}.csv", f"t,y\n0,{k}\n1,0\n")
    runs = read_runs("d.csv", "r")
    assert runs.X.k.tolist() == runs.Y[:, 0].tolist() == [1.5, 2.5, 0.5]


def test_bookkeeping_and_a_failure_flag():
    write("d.csv", "run,k\n5,0.5\n6,1.5\n7,2.5\n")
    write("y.csv", "run_id,input_run_id,failed_flag,h1,h2\n0,7,0,2.5,1\n1,6,1,-1e10,-1e10\n2,5,0,0.5,1\n")
    with pytest.warns(DynagpWarning, match="marked as failed.*: 6"):
        runs = read_runs("d.csv", "y.csv")
    assert (runs.Y.tolist(), runs.output_names, runs.failed.k.tolist()) == (
        [[0.5, 1], [2.5, 1]],
        ["h1", "h2"],
        [1.5],
    )
    assert read_runs("d.csv", File("y.csv", columns="failed_flag")).Y.ravel().tolist() == [0, 1, 0]


def test_structs_json_and_an_array_of_times():
    curves = [[1.0, 2, 3], [4, 5, 6]]
    savemat("s.mat", {"s": {"yout": curves, "tout": [0.0, 1, 4]}})
    write("s.json", f'{{"y": {curves}, "t": [0, 1, 4]}}')
    for name in ("s.mat", "s.json"):
        runs = read_runs("x.csv", name)
        assert (runs.Y.tolist(), runs.time.tolist()) == (curves, [0, 1, 4])


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"CDF\x05" + bytes(9), "nccopy"),
        (b"GRIB\0\0", "cdo"),
        (pickle.dumps([1]), "pickle"),
        (gzip.compress(b"CDF\1\0"), "unpack"),
    ],
    ids=["cdf-5", "grib", "pickle", "gzip"],
)
def test_other_binary_formats_are_named(start, message):
    Path("y").write_bytes(start)
    with pytest.raises(ReadError, match=message):
        read_runs("x.csv", "y")


def test_typed_cells_are_not_parsed_again():
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1.234, "0,5"], [-0.1 - 2.025, "0,25"]):
        book.active.append(row)
    book.save("x.xlsx")
    assert read_inputs("x.xlsx").to_dict("list") == {"a": [1.234, -0.1 - 2.025], "b": [0.5, 0.25]}


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/stdout and /dev/full")
def test_a_device_is_written_to_and_a_failure_names_it():
    x = np.linspace(0, 1, 8)[:, None]
    model = dynagp.GP().fit(x, x[:, 0])
    model.save("m.dynagp")
    with Path(write("all.csv", "earlier\n")).open("a") as stream:
        command = "-m dynagp predict m.dynagp x.csv -o /dev/stdout"
        subprocess.run([sys.executable, *command.split()], stdout=stream, check=True)
    assert Path("all.csv").read_text().startswith("earlier\ny\n")
    with pytest.raises(OSError, match="/dev/full"):
        model.save("/dev/full")


def test_reports_name_runs_by_their_ids():
    x = pd.DataFrame({"a": np.linspace(0, 1, 12)}, [f"case-{k}" for k in range(12)])
    y = np.outer(x.a, [1.0, 2])
    y[7] += 5
    result = dynagp.cross_validate(dynagp.SvdGP(), x, y)
    assert f"case-{result.worst[0]}" in result.summary()
    assert "counted from 0" not in result.summary()
