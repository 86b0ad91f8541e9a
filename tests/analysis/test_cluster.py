import os
from dataclasses import dataclass

import numpy as np
import pytest

from dynagp import GP, Emulator, LaSvdGP, SvdGP, cross_validate

distributed = pytest.importorskip("distributed")

X = np.random.default_rng(0).random((40, 2))
Y = np.sin(2 * X[:, :1] + np.linspace(0, 3, 12)) + X[:, 1:]


@pytest.fixture(scope="module")
def client():
    # Even without a dashboard the scheduler serves its health page; this keeps that on a free loopback port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=scheduler,
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_same_bits(result, expected):
    for name in ("mean", "std", "splits", "coverages"):
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name))
    assert result.to_dict() == expected.to_dict()


@pytest.mark.parametrize(
    ("model", "method"),
    [(Emulator(effort=0.1), "kfold"), (LaSvdGP(n_neighbors=10), "loo"), (SvdGP(), "random")],
)
def test_a_cluster_gives_the_same_bits(client, model, method):
    here = cross_validate(model, X, Y, method=method)
    assert_same_bits(cross_validate(model, X, Y, method=method, client=client), here)


def test_an_error_reaches_the_caller(client):
    with pytest.raises(ValueError, match="keeps 32 of 40 runs failed"):
        cross_validate(GP(), X, Y, client=client.scheduler.address)


@pytest.mark.slow
def test_a_worker_that_dies_loses_nothing(client, tmp_path):
    parent, marker = os.getpid(), tmp_path / "died"

    @dataclass(kw_only=True, eq=False, repr=False)
    class DiesOnce(SvdGP):
        def _fit(self, data, control):
            if os.getpid() != parent:
                assert self.n_jobs == 1
                if not marker.exists():
                    marker.touch()
                    os._exit(1)
            return super()._fit(data, control)

    assert_same_bits(cross_validate(DiesOnce(), X, Y, client=client), cross_validate(DiesOnce(), X, Y))
    assert marker.exists()
    client.wait_for_workers(2)
