"""`dynagp run` and `Program`, on small shell programs."""

import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose

import dynagp
from dynagp import DynagpWarning
from dynagp._data import _records
from dynagp.cli import main
from dynagp.io import ReadError, read_runs

pytestmark = pytest.mark.skipif(os.name != "posix", reason="runs need a POSIX shell")
RUN = ["run", "x.csv", "--template", "case", "--command", "sh model.sh", "-o", "runs", "-j", "2"]
MODEL = "echo {{run}} >> ../../paid\nprintf 't y\\n0 {{a}}\\n1 7\\n' > out.txt\n"


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case").mkdir()
    Path("case/model.sh").write_text(MODEL)
    design(4)


def design(count):
    Path("x.csv").write_text("run,a\n" + "".join(f"{k},{k / 7!r}\n" for k in range(1, count + 1)))


def paid():
    return sorted(Path("paid").read_text().split())


def until(condition):
    while not condition():
        time.sleep(0.02)


def is_alive(pid):
    state = (
        subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
        if sys.platform != "linux"
        else ""
    )
    if sys.platform == "linux" and (path := Path(f"/proc/{pid}/stat")).exists():
        state = path.read_text().rpartition(") ")[2]
    return state[:1] not in ("", "Z")


def started():
    return subprocess.Popen(
        [sys.executable, "-m", "dynagp", *RUN],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def test_no_run_is_paid_for_twice_and_rows_can_be_added():
    assert main(RUN) == 0
    design(6)
    assert main(RUN) == 0
    assert paid() == list("123456")
    for x, y in (
        ("x.csv", "runs"),
        ("runs", "runs/*/out.txt"),
        ("x.csv", sorted(Path().glob("runs/*/out.txt"))),
    ):
        runs = read_runs(x, y)
        assert runs.Y[:, 0].tolist() == runs.X.a.tolist() == [k / 7 for k in range(1, 7)]


def test_a_bad_run_costs_only_itself(capsys):
    design(9)
    faults = (
        "[ -e ../../mended ] || case {{run}} in 1) exit 3;; 2) sleep 99;; 3) exit 0;; 4) kill -9 $$;; esac\n"
    )
    Path("case/model.sh").write_text(faults + MODEL)
    assert main([*RUN, "--timeout", "2", "--json"]) == 0
    printed = capsys.readouterr().out
    assert all(cause in printed for cause in ("status 3", "time limit", "wrote nothing", "signal 9"))
    with pytest.warns(DynagpWarning, match="4 of 9 runs are marked as failed"):
        assert read_runs("x.csv", "runs").X.index.tolist() == list("56789")
    assert main(shlex.split("fit runs -o m.dynagp --set effort=0.1")) == 0
    chances = dynagp.load("m.dynagp").failure_probability([[4 / 7], [1.2]])
    assert chances[0] > chances[1]
    Path("mended").touch()
    main(RUN)
    assert paid() == list("56789")
    main([*RUN, "--retry"])
    assert paid() == list("123456789")


def test_changes_are_noticed_and_nothing_is_lost(capsys):
    main(RUN)
    Path("case/model.sh").write_text(MODEL + "# a remark\n")
    assert (main(RUN), main([*RUN, "--changed", "keep"]), paid()) == (1, 0, list("1234"))
    assert "--changed keep" in capsys.readouterr().err
    Path("case/model.sh").write_text(MODEL)
    Path("x.csv").write_text(Path("x.csv").read_text().replace("1,0.1", "1,0.9"))
    with pytest.raises(ReadError, match="run 1 was made with a"):
        read_runs("x.csv", "runs")
    assert (main(RUN), main([*RUN, "--changed", "redo"]), paid()) == (1, 0, list("11234"))
    assert len(list(Path("runs/.records").glob("replaced-1-*/out.txt"))) == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, 9])
def test_an_interruption_leaves_no_child_and_no_half_run(number):
    hang = (
        "[ {{run}} -lt 3 -o -e ../../go ] || { echo t > out.txt; sleep 99 & echo $! >>../../pids; wait; }\n"
    )
    Path("case/model.sh").write_text(hang + MODEL)
    Path("pids").touch()
    with started() as process:
        until(lambda: len(Path("pids").read_text().split()) == 2)
        process.send_signal(number)
    until(lambda: not any(map(is_alive, Path("pids").read_text().split())))
    Path("go").touch()
    assert (main(RUN), paid()) == (0, list("1234"))
    assert read_runs("x.csv", "runs").Y.shape == (4, 2)


def test_two_commands_share_a_folder():
    design(12)
    Path("case/model.sh").write_text("sleep 0.2\n" + MODEL)
    with started() as one, started() as other:
        assert (one.wait(), other.wait()) == (0, 0)
    assert paid() == sorted(map(str, range(1, 13)))


def test_a_run_that_another_command_begins_meanwhile_is_not_foreign(monkeypatch):
    design(4)
    load = _records.load

    def load_then_let_the_other_run(folder, run_id):
        record = load(folder, run_id)
        monkeypatch.setattr(_records, "load", load)
        assert main(RUN) == 0
        return record

    monkeypatch.setattr(_records, "load", load_then_let_the_other_run)
    assert (main(RUN), paid()) == (0, list("1234"))


@pytest.mark.parametrize("quote", ["", "'", '"'])
def test_text_stays_text(quote):
    texts = ["$(touch ../../x)", "a; touch ../../x", "`touch ../../x` 'q' \"r\" *", "../../out", ".."]
    pd.DataFrame({"run": texts, "label": texts[::-1], "a": 0.5}).to_csv("x.csv", index=False)
    line = f"printf '%s|%s' {quote}{{{{run}}}}{quote} {quote}{{{{label}}}}{quote} > out.txt"
    assert main(["run", "x.csv", "--command", line, "-o", "runs"]) == 0
    found = sorted(path.read_text() for path in Path("runs").glob("*/out.txt"))
    assert found == sorted(f"{one}|{other}" for one, other in zip(texts, texts[::-1], strict=True))
    assert sorted(path.name for path in Path().iterdir()) == ["case", "runs", "x.csv"]
    assert main(["run", "x.csv", "--command", "sh -c 'echo {{label}}'", "-o", "other"]) == 1


def test_the_template(capsys):
    Path("case/data.bin").write_bytes(b"\0{{a}}\xff")
    Path("case/in.txt").write_bytes(b"\xe9 {{a:.2f}} {{ b }}\r\n")
    assert main(RUN) == 1
    assert "in.txt has {{b}}" in capsys.readouterr().err
    assert not Path("runs").exists()
    Path("case/in.txt").write_bytes(b"\xe9 {{a:.2f}} {{1, 2}}\r\n")
    assert main(RUN) == 0
    assert Path("runs/1/in.txt").read_bytes() == b"\xe9 0.14 {{1, 2}}\r\n"
    assert Path("runs/1/data.bin").read_bytes() == b"\0{{a}}\xff"


def test_a_folder_of_the_users_is_not_touched():
    Path("runs/2").mkdir(parents=True)
    assert main(RUN) == 1
    assert list(Path("runs").iterdir()) == [Path("runs/2")]


def test_on_a_cluster():
    from distributed import Client

    with Client(
        processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None, n_workers=1
    ) as client:
        assert main([*RUN, "--scheduler", client.scheduler.address]) == 0
    assert paid() == list("1234")


def test_a_study_with_kinds_of_inputs():
    Path("case/model.sh").write_text(
        'awk \'BEGIN {k = "{{soil}}" == "clay"; print {{a}} + k, {{n:d}} * {{a}}}\' > out.txt'
    )
    Path("seen.txt").write_text("1.5 1.0\n")
    for line in (
        "design a=0.1:1 n=1:3 soil=clay,sand --log a --integer n -n 18 -o x.csv",
        shlex.join(RUN),
        "fit x.csv runs -o m.dynagp --set effort=0.1",
        "suggest m.dynagp -n 3 --fixed soil=sand -o next.csv",
        "match m.dynagp seen.txt --noise-sd 0.1 -n 4 --first-id 50 -o wave.csv",
        "propagate m.dynagp --input a=normal:0.5:0.05 --fixed n=2 --above 0.9 -o spread.csv",
        "propagate m.dynagp next.csv -o spread.nc",
        shlex.join(RUN).replace("x.csv", "next.csv"),
    ):
        assert main(shlex.split(line)) == 0, line
    x, more, wave = map(pd.read_csv, ("x.csv", "next.csv", "wave.csv"))
    assert (x.n.value_counts().tolist(), x.soil.value_counts().tolist()) == ([6, 6, 6], [9, 9])
    assert (more.run.tolist(), set(more.soil), more.n.dtype.kind) == ([19, 20, 21], {"sand"}, "i")
    assert (wave.run[0], set(wave.soil)) == (50, {"clay"})
    assert_allclose(pd.read_csv("spread.csv").chance, [0.5, 0.84], atol=0.08)
    assert len(read_runs("runs", "runs").X) == 21


def test_a_program_drives_a_calibration_and_resumes():
    Path("case/model.sh").write_text(
        "echo 1 >> ../../paid; awk 'BEGIN {if ({{a}} < 0.1) exit 1; print {{a}}, 2 * {{a}}}' > out.txt"
    )
    program = dynagp.Program("sh model.sh", "case", {"a": (0, 1)}, "out.txt")
    for _ in range(2):
        with pytest.warns(DynagpWarning, match="failed"):
            result = dynagp.sequential_calibrate(
                program,
                [0.6, 1.2],
                program.bounds,
                noise_sd=0.01,
                n_runs=16,
                x_start=np.linspace(0, 1, 6)[:, None],
            )
        assert_allclose(result.samples.mean(), 0.6, atol=0.002)
        assert (result.names, len(paid())) == (("a",), len(result.X))


def test_a_category_goes_through_every_command(capsys):
    Path("case/model.sh").write_text(
        """awk 'BEGIN {g = "{{kind}}" == "fast" ? 3 : 1; for (t = 0; t < 6; t++) print t, g + {{a}} * t}' """
        "> out.txt"
    )
    Path("seen.txt").write_text("".join(f"{t} {1 + 0.4 * t}\n" for t in range(6)))
    seen, run = "m.dynagp seen.txt --noise-sd 0.02", "--template case -o runs --command 'sh model.sh'"
    for line in (
        "design a=0:1 kind=fast,slow -n 14 -o x.csv",
        f"run x.csv {run}",
        "fit runs -o m.dynagp --set effort=0.1",
        f"suggest {seen} -n 2 -o next.csv",
        f"run next.csv {run}",
        f"match {seen} -n 3 -o wave.csv --plot wave.png",
        f"calibrate {seen} -o draws.csv --report draws.html --json",
        "propagate m.dynagp draws.csv -o band.csv",
        "predict m.dynagp next.csv -o next.zarr",
    ):
        assert main(shlex.split(line)) == 0, line
    assert "kind may be slow\n" in capsys.readouterr().out
    for name in ("next.csv", "wave.csv", "draws.csv"):
        table = pd.read_csv(name)
        assert set(table["kind"]) == {"slow"}
        assert_allclose(table["a"], 0.4, atol=0.1)
    chosen = pd.read_csv("next.csv")[["a"]].to_numpy()
    assert_allclose(zarr.open_group("next.zarr")["mean"][:], 1 + chosen * np.arange(6), atol=0.02)
    assert_allclose(pd.read_csv("band.csv")["mean"], 1 + 0.4 * np.arange(6), atol=0.02)


def test_a_program_drives_an_inversion_and_a_constrained_search():
    Path("case/model.sh").write_text("awk 'BEGIN {print {{a}}, 0.3 - {{a}}}' > out.txt")
    program = dynagp.Program("sh model.sh", "case", {"a": (0, 1)}, "out.txt")
    assert_allclose(dynagp.sequential_invert(program, [0.6, -0.3], program.bounds, n_add=3).x, 0.6, atol=0.01)
    assert_allclose(dynagp.minimize_constrained(program, program.bounds, n_evaluations=20).x, 0.3, atol=0.02)


def test_a_forgotten_template_is_named_and_the_log_quoted(capsys):
    assert main(["run", "x.csv", "--command", "echo one; echo no model; exit 2", "-o", "runs"]) == 1
    told = capsys.readouterr().err
    assert "--template FOLDER" in told
    assert "status 2, after printing 'no model'" in told


def test_a_remark_can_be_added_to_a_finished_run():
    Path("x.csv").write_text("run,a,notes\n1,0.5,\n2,0.7,\n")
    assert main(RUN) == 0
    Path("x.csv").write_text("run,a,notes\n1,0.5,looks odd\n2,0.7,\n")
    assert main(RUN) == 0
    assert paid() == ["1", "2"]


def test_a_program_advises_options_that_it_takes():
    command, inputs = "printf 't,s,i\\n0,1,{{a}}\\n1,2,3\\n' > out.csv", {"a": (0, 1)}
    with pytest.raises(RuntimeError, match=r"output=dynagp.io.File\('out.csv', columns='i'\)"):
        dynagp.Program(command, None, inputs, "out.csv")([[0.5]])
    program = dynagp.Program(command, None, inputs, output=dynagp.io.File("out.csv", columns="i"))
    assert program([[0.5]]).tolist() == [[0.5, 3]]
