"""Model files: the same bits, clear refusals, and nothing lost."""

import hashlib
import json
import os
import pickle
import struct
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import container
import dynagp
from dynagp._support._atomic import atomic_write
from dynagp.models._saving import MODELS
from fixtures.make import EARLIER, RECIPES, TARGETS, fitted, write_current, write_with_forcings_and_meshes
from models.damage import Original

FIXTURES = Path(__file__).parents[1] / "fixtures"
FROM_RECIPES = sorted(FIXTURES.glob("version-*/*.dynagp"))
VERSION = 3
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, /proc and an address-space cap")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.dynagp"


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    write_current(folder := tmp_path_factory.mktemp("current"))
    return folder


@pytest.fixture(params=range(1, VERSION + 1), ids="version-{}".format)
def version(request):
    return request.param


@pytest.fixture
def folder(version, request):
    """The recipes' files in one version."""
    return request.getfixturevalue("current") if version == VERSION else FIXTURES / f"version-{version}"


@pytest.fixture
def with_header(folder):
    def write(path, change):
        """Write a copy of a model file with a changed header and a correct checksum."""
        version, (text, *rest) = container.read(folder / "SvdGP.dynagp")
        header = json.loads(text)
        change(header)
        container.write(path, version, [json.dumps(header).encode(), *rest])

    return write


def test_every_model_has_a_fixture(folder):
    assert {kind for kind, *_ in RECIPES.values()} == set(MODELS)
    names = {file.stem for file in folder.glob("*.dynagp")} & set(RECIPES)
    assert {RECIPES[name][0] for name in names} == set(MODELS)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("directions", "steepest directions"),
        ("field", "field networks"),
        ("field", "GP on the residual"),
        ("low-rank", "low-rank"),
        ("networks", "neural networks"),
        ("product", "alone and in combination"),
        ("roots", "fourth root"),
        ("roots", "from the leading ones"),
    ],
)
def test_the_recipes_hold_every_kind_of_candidate(current, name, part):
    report = dynagp.load(current / f"Emulator-{name}.dynagp").report_
    assert any(candidate.weight and part in candidate.name for candidate in report.candidates)


def test_the_recipes_hold_uneven_designs(current):
    assert dynagp.load(current / "Emulator-grid.dynagp").report_.untested > 0
    star = dynagp.load(current / "Emulator-one-at-a-time.dynagp").report_
    assert star.groups
    assert star.unseen_pairs == ((0, 1),)


def test_every_kept_file_has_its_recipe():
    assert len(FROM_RECIPES) == 14 + 25 + 26
    assert {file.stem for file in FROM_RECIPES} <= set(RECIPES)


@pytest.mark.parametrize("file", FROM_RECIPES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_kept_files_still_predict(file):
    expected, model = json.loads(file.with_suffix(".json").read_text()), dynagp.load(file)
    mean, std = model.predict(expected["X"], return_std=True)
    # Another CPU rounds differently, and the local models fit anew at each target.
    assert_allclose(mean, expected["mean"], rtol=1e-6)
    assert_allclose(std, expected["std"], rtol=1e-3)
    assert list(model.feature_names_in_) == ["rate", "level"]


def test_a_fresh_process_gives_the_same_bits(tmp_path):
    expected = {}
    for name in RECIPES:
        model = fitted(name)
        model.save(tmp_path / f"{name}.dynagp")
        dist, loaded = model.predict_dist(TARGETS), dynagp.load(tmp_path / f"{name}.dynagp")
        expected[name] = [dist.mean.tolist(), dist.var.tolist(), dist.sample(2).tolist()]
        assert (type(loaded), loaded.get_params()) == (type(model), model.get_params())
        assert loaded.output_names_ == model.output_names_
        assert_array_equal(loaded.time_, model.time_)
    script = f"""
import json, pathlib, dynagp
found = {{}}
for file in pathlib.Path().glob("*.dynagp"):
    dist = dynagp.load(file).predict_dist({TARGETS.tolist()})
    found[file.stem] = [dist.mean.tolist(), dist.var.tolist(), dist.sample(2).tolist()]
print(json.dumps(found))
"""
    found = json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path))
    np.testing.assert_equal(found, expected)  # a masked cell is NaN


def test_options_of_every_kind_survive(path):
    x = np.random.default_rng(0).random((12, 2))
    options = {"lengthscale": np.array([0.5, 2.0]), "nugget": dynagp.Fitted(high=0.5), "tol": np.float32(0.5)}
    model = dynagp.GP(**options, random_state=np.random.default_rng(3), progress=lambda done, total: None)
    model.fit(x, x.sum(axis=1)).save(path)
    loaded = dynagp.load(path)
    assert_array_equal(loaded.lengthscale, [0.5, 2.0])
    assert (loaded.nugget, loaded.tol, loaded.progress) == (model.nugget, 0.5, None)
    assert isinstance(loaded.random_state, int)
    assert model.random_state.random() == np.random.default_rng(3).random()


def test_a_file_without_options_or_labels_opens(path, folder, with_header):
    """That is what the crate writes."""

    def strip(header):
        header["options"], header["state"]["tuple"][0]["fields"]["output_labels"] = {}, None

    with_header(path, strip)
    model = dynagp.load(path)
    assert model.get_params() == dynagp.SvdGP().get_params()
    assert_array_equal(model.predict(TARGETS), dynagp.load(folder / "SvdGP.dynagp").predict(TARGETS))


@pytest.mark.parametrize("labels", [0, "", [], False])
def test_labels_of_the_wrong_kind_are_refused(path, with_header, labels):
    with_header(path, lambda header: header["state"]["tuple"][0]["fields"].update(output_labels=labels))
    with pytest.raises(ValueError, match="is damaged"):
        dynagp.load(path)


def test_the_documented_layout(folder, version):
    data = (folder / "GP.dynagp").read_bytes()
    magic, declared, count = struct.unpack_from("<8sII", data)
    lengths = struct.unpack_from(f"<{count}Q", data, 16)
    assert (magic, declared) == (b"\x89DYNAGP\n", version)
    assert len(data) == 16 + 8 * count + sum(lengths) + 32
    assert data[-32:] == hashlib.sha256(data[:-32]).digest()
    assert json.loads(data[16 + 8 * count :][: lengths[0]])["model"] == "GP"


def test_every_cut_and_every_changed_byte_is_refused(path, folder):
    data = (folder / "KnnSvdGP.dynagp").read_bytes()
    for place in [*range(100), *range(100, len(data), 7), len(data) - 1]:
        path.write_bytes(data[:place])
        with pytest.raises(ValueError, match="is cut off"):
            dynagp.load(path)
        path.write_bytes(data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :])
        with pytest.raises(ValueError, match=r"damaged|not a dynagp model"):
            dynagp.load(path)
    path.write_bytes(data + b"\n")
    with pytest.raises(ValueError, match="is damaged"):
        dynagp.load(path)


def test_newer_files_ask_for_an_upgrade(path, with_header):
    with_header(path, lambda header: header.update(model="DeepGP"))
    with pytest.raises(ValueError, match=r"'DeepGP'.*upgrade dynagp"):
        dynagp.load(path)
    with_header(path, lambda header: header["options"].update(depth=3))
    with pytest.raises(ValueError, match=r"'depth'.*upgrade dynagp"):
        dynagp.load(path)
    with_header(path, lambda header: None)
    container.write(path, 99, container.read(path)[1])
    with pytest.raises(ValueError, match=r"version 99, newer.*upgrade dynagp"):
        dynagp.load(path)


def test_no_code_is_run(path, tmp_path, with_header):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    path.write_bytes(pickle.dumps(Trap()))
    with pytest.raises(ValueError, match="not a dynagp model file"):
        dynagp.load(path)
    for value in (
        {"record": "os.mkdir", "fields": {"path": str(tmp_path / "ran")}},
        {"core": "__loader__", "section": 1},
        {"array": "|O", "shape": [1], "section": 1},
    ):
        with_header(path, lambda header, value=value: header["options"].update(tol=value))
        with pytest.raises(ValueError, match="damaged"):
            dynagp.load(path)
    assert not (tmp_path / "ran").exists()


@linux
def test_absurd_sizes_are_refused_under_a_memory_cap(tmp_path, version, with_header):
    def schema(**changes):
        return lambda header: header["state"]["tuple"][0]["fields"].update(changes)

    (tmp_path / "length").write_bytes(container.MAGIC + struct.pack("<IIQ", version, 1, 2**62) + bytes(64))
    (tmp_path / "count").write_bytes(container.MAGIC + struct.pack("<II", version, 2**32 - 1) + bytes(64))
    container.write(tmp_path / "depth", version, [b"[" * 10**6])
    with_header(tmp_path / "outputs", schema(output_shape={"tuple": [10**12]}, time=None, output_labels=None))
    with_header(tmp_path / "array", schema(bounds={"array": "<f8", "shape": [10**12, 2], "section": 1}))
    script = """
import pathlib, resource, dynagp
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
for file in pathlib.Path().iterdir():
    try:
        dynagp.load(file)
    except ValueError as error:
        print(error)
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).count(b"damaged") == 5


def fuzz(*arguments):
    command = [sys.executable, Path(__file__).with_name("fuzz_loader.py"), "--quick", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@linux
@pytest.mark.parametrize("with_earlier", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_some_damage_under_a_correct_checksum(current, with_earlier):
    files = [file for file in sorted(current.iterdir()) if with_earlier or file.stem in RECIPES]
    fuzz(*EARLIER * with_earlier, *files, "--cases", "25", "--minutes", "0.01")


@linux
@pytest.mark.parametrize("cases", ["40", pytest.param("1500", marks=pytest.mark.slow)])
def test_damage_to_models_with_forcings_and_meshes(tmp_path, cases):
    fuzz(*write_with_forcings_and_meshes(tmp_path), "--cases", cases)


@linux
@pytest.mark.slow
@pytest.mark.parametrize("third", range(3))
def test_all_damage_under_a_correct_checksum(folder, third):
    # These would double the time. The quick test above samples their damage.
    sampled = {f"Emulator-{name}" for name in ("counts", "fidelity", "gaps", "kinds", "map", "scatter")}
    names = [name for name in RECIPES if name not in sampled][third::3]
    fuzz(*(file for name in names if (file := folder / f"{name}.dynagp").exists()))


def test_a_search_whose_scores_all_overflow_still_picks_real_runs(path):
    version, sections = container.read(FIXTURES / "version-1" / "LocalGP.dynagp")
    place = ("plan", "start", "correlation", "weights", 0)
    container.write(path, version, Original(sections).with_field(3, place, -85.0))
    model = dynagp.load(path)
    neighbors = model.explain(model.bounds_.T).neighbors
    assert all(len(set(row)) == len(row) for row in neighbors.tolist())


def test_what_cannot_be_saved_says_why(path):
    class Mine(dynagp.GP):
        pass

    with pytest.raises(dynagp.NotFittedError):
        dynagp.GP().save(path)
    with pytest.raises(TypeError, match="use pickle"):
        Mine().fit([0, 1, 2], [0, 1, 4]).save(path)
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        fitted("GP").save(path / "model.dynagp")
    with pytest.raises(IsADirectoryError):
        fitted("GP").save(path.parent)
    assert not list(path.parent.iterdir())


def test_an_interrupted_save_leaves_the_old_file(path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted("GP").save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]


@linux
def test_links_permissions_and_pipes_are_respected(path, tmp_path):
    path.write_bytes(b"old")
    path.chmod(0o640)
    (link := tmp_path / "link").symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), path.read_bytes(), path.stat().st_mode & 0o777) == (True, b"new", 0o640)
    os.mkfifo(pipe := tmp_path / "pipe")
    received = []
    (reader := threading.Thread(target=lambda: received.append(pipe.read_bytes()))).start()
    with atomic_write(pipe) as file:
        file.write(b"through")
    reader.join()
    assert (received, pipe.is_fifo()) == ([b"through"], True)
