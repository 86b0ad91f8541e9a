"""The server, through UM-Bridge's own client and through bad requests."""

import http.client
import io
import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
import umbridge
from numpy.testing import assert_allclose, assert_array_equal

import dynagp
from dynagp.cli import main
from dynagp.cli.serving._bridge import Bridge
from dynagp.cli.serving._explorer import Explorer
from dynagp.cli.serving._guard import Hosts
from served import ODD, curve_model, map_model, served

POINT = [0.7, 2.2, 3, 1]
AS_WORDS = [[0.7, 2.2, 3, "<b>sand</b>"]]


@pytest.fixture(scope="module")
def model():
    return curve_model()


@pytest.fixture(scope="module")
def server(model, tmp_path_factory):
    with served(model, tmp_path_factory.mktemp("served")) as started:
        yield started


def request(server, path, body=None, method=None, **headers):
    connection = http.client.HTTPConnection(server[0].removeprefix("http://"))
    try:
        sent = json.dumps(body) if isinstance(body, dict) else body
        connection.request(method or ("GET" if body is None else "POST"), path, sent, headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def test_the_client_gets_what_python_does(model, server):
    client, rng = umbridge.HTTPModel(server[0], "forward"), np.random.default_rng(0)
    assert server[0].startswith("http://127.0.0.1:")
    assert (client.get_input_sizes(), client.get_output_sizes()) == ([4], [50, 50])
    assert_array_equal(client([POINT]), np.vstack(model.predict(AS_WORDS, return_std=True)))
    slopes, weights, direction = model.gradient(AS_WORDS)[0], rng.normal(size=50), rng.normal(size=4)
    assert_allclose(client.gradient(0, 0, [POINT], weights.tolist()), weights @ slopes, rtol=1e-12)
    assert_allclose(client.apply_jacobian(0, 0, [POINT], direction.tolist()), slopes @ direction, atol=1e-12)
    up, down = (np.array(client([[0.7, 2.2 + step, 3, 1]])[1]) for step in (1e-4, -1e-4))
    assert_allclose(client.apply_jacobian(1, 0, [POINT], [0, 1, 0, 0]), (up - down) / 2e-4, atol=1e-5)
    with pytest.raises(Exception, match="InvalidInput"):
        client([POINT[:3]])


GOOD = {"name": "forward", "input": [POINT], "inWrt": 0, "outWrt": 0, "sens": [0] * 50, "vec": [0] * 4}


@pytest.mark.parametrize(
    ("path", "body", "status", "kind"),
    [
        ("/Evaluate", GOOD | {"name": "backward"}, 400, "ModelNotFound"),
        ("/ApplyHessian", GOOD, 400, "UnsupportedFeature"),
        *(
            ("/Evaluate", GOOD | {"input": given}, 400, "InvalidInput")
            for given in (None, POINT, [POINT] * 2, [[-1, 2, 3, 1]], [[1, 2, 3, 2]], [[1, "2", 3, 1]])
        ),
        *(
            ("/Evaluate", GOOD | {"input": [[1, v, 3, 1]]}, 400, "InvalidInput")
            for v in (np.nan, 10**400, True)
        ),
        ("/Gradient", GOOD | {"sens": [1]}, 400, "InvalidInput"),
        ("/Gradient", GOOD | {"outWrt": 2}, 400, "InvalidInput"),
        ("/ApplyJacobian", GOOD | {"inWrt": [0]}, 400, "InvalidInput"),
        ("/page/prediction", {"input": POINT, "chosen": [7]}, 400, "InvalidInput"),
        *(("/Evaluate", text, 400, "InvalidInput") for text in (b"", b"[1]", b"\xff{", b"[" * 5000)),
        ("/Evaluate", None, 405, "InvalidInput"),
        *((path, None, 404, "NotFound") for path in ("/model.dynagp", "/../log", "/page/page.js")),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_request_gets_the_protocols_error(server, path, body, status, kind):
    code, text = request(server, path, body)
    assert (code, json.loads(text)["error"]["type"]) == (status, kind)
    assert request(server, "/Evaluate", GOOD)[0] == 200


def test_strangers_and_large_bodies_are_refused(server):
    own = server[0].removeprefix("http://")
    for headers in ({"Host": "other.example"}, {"Host": f"localhost.example:{own[10:]}"}, {"Origin": "null"}):
        assert request(server, "/", **headers)[0] == request(server, "/Evaluate", GOOD, **headers)[0] == 403
    assert request(server, "/Evaluate", GOOD, Origin="http://127.0.0.1:1")[0] == 403
    assert request(server, "/Evaluate", GOOD, Origin=server[0])[0] == 200
    assert request(server, "/Info", Host="localhost:9")[0] == 200
    assert request(server, "/Evaluate", b"", **{"Content-Length": str(2**21)})[0] == 413
    # One that does not say its length, and ends just beyond the limit.
    assert request(server, "/Evaluate", iter([b" " * (2**20 + 32 * 50 + 1)]))[0] == 413


def test_a_server_that_others_can_reach_says_so(model, tmp_path, monkeypatch, capsys):
    model.save(tmp_path / "m.dynagp")
    monkeypatch.setattr("uvicorn.Server.run", lambda *_: None)
    monkeypatch.setattr(socket.socket, "getsockname", lambda _: ("0.0.0.0", 4242))
    assert main(["serve", str(tmp_path / "m.dynagp"), "--port", "0"]) == 0
    assert "no password" in capsys.readouterr().err
    hosts = Hosts.of(["Lab-PC"], True)
    assert [hosts._knows(name) for name in ("lab-pc:80", "192.0.2.7:80", "other.example")] == [
        True,
        True,
        False,
    ]
    assert not Hosts.of([], False)._knows("192.0.2.7")


def test_a_port_in_use_is_named(model, server, tmp_path, capsys):
    model.save(tmp_path / "m.dynagp")
    assert main(["serve", str(tmp_path / "m.dynagp"), "--port", server[0].rpartition(":")[2]]) == 1
    assert "choose another --port" in capsys.readouterr().err


def test_the_page_holds_no_name_and_no_other_host_and_its_table_is_the_prediction(model, server):
    page = request(server, "/")[1]
    assert not any(text in page for text in (ODD, "http:", "https:", "innerHTML"))
    table = pd.read_csv(io.StringIO(request(server, "/page/table", {"input": POINT})[1]))
    assert_allclose(table["mean"], model.predict(AS_WORDS)[0], rtol=1e-14)
    assert list(table) == ["time", "mean", "std", "low", "high", "rate", ODD, "layers", "soil"]


def other_models():
    rng, time = np.random.default_rng(0), np.arange(9.0)
    x = rng.uniform(1, 2, (20, 2))
    y = np.sin(x[:, :1] * time / 9) + x[:, 1:]
    yield dynagp.GP().fit(x, y[:, 3])
    yield dynagp.KnnSvdGP().fit(x, pd.DataFrame(y[:, :3], columns=list("abc")))
    yield dynagp.SvdGP().fit(x, np.stack([y, -y], axis=1), time=time)
    yield dynagp.SvdGP().fit(x, pd.DataFrame(y, columns=pd.date_range("2020-01-01", periods=9)))
    yield dynagp.Emulator(effort=0.01).fit(x, y, space=rng.random((9, 3)))
    yield dynagp.DynamicEmulator().fit(x, y + x[:, :1], y).given(y[0])
    yield map_model()


def test_every_kind_of_model_is_served():
    for model in other_models():
        explorer, x = Explorer(model, ""), model.design_[0]
        chosen = [0] * len(json.loads(json.dumps(explorer.description()))["picture"]["choices"])
        body, mean = {"input": x.tolist(), "chosen": chosen}, model.predict(x[None])[0]
        shown = np.array(explorer.prediction(body)["mean"], float)
        assert_array_equal(shown, np.ravel(mean)[: len(shown)])
        assert explorer.table(body).count("\n") == np.size(mean) + 1
        found = Bridge(model).answer("ApplyJacobian", GOOD | {"input": [x.tolist()], "vec": [0, 1]})["output"]
        up, down = (np.ravel(model.predict(x[None] + [0, step])) for step in (1e-4, -1e-4))
        assert_allclose(np.array(found, float), (up - down) / 2e-4, atol=1e-3)


@pytest.mark.parametrize("seconds", [1, pytest.param(60, marks=pytest.mark.slow)])
def test_eight_clients_at_once(model, server, seconds):
    X = model.inputs_._design(40, 1)
    means, slopes = (f(model.inputs_._decode(X)) for f in (model.predict, model.gradient))

    def ask(seed, seconds):
        client, rng, count = umbridge.HTTPModel(server[0], "forward"), np.random.default_rng(seed), 0
        deadline = time.monotonic() + seconds
        while not count or time.monotonic() < deadline:
            k, count = rng.integers(40), count + 1
            assert_array_equal(client([X[k].tolist()])[0], means[k])
            assert_allclose(
                client.gradient(0, 0, [X[k].tolist()], [1] * 50), slopes[k].sum(axis=0), atol=1e-11
            )

    memory = []
    with ThreadPoolExecutor(8) as pool:
        for share in (0.1, 1):
            list(pool.map(ask, range(8), [share * seconds] * 8))
            memory.append(psutil.Process(server[1].pid).memory_info().rss)
    assert seconds < 60 or memory[1] - memory[0] < 4e6
