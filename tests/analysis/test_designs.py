"""`cross_validate` holds runs out as the design requires, and says what it could not test."""

import numpy as np
import pytest

import dynagp
from awkward import design, simulator
from dynagp import _core
from dynagp.cli import main


def validated(kind, model=None, **options):
    x = design(kind)
    return dynagp.cross_validate(model or dynagp.SvdGP(explained=0.99999), x, simulator(x), **options)


def test_a_space_filling_design_gives_plain_folds_and_needs_no_other_fit(monkeypatch):
    class GroupsOnly:
        held_out_groups = _core.Emulator.held_out_groups

    monkeypatch.setattr(_core, "Emulator", GroupsOnly)
    assert validated("scattered").to_dict() == validated("scattered", method="kfold").to_dict()


def test_near_copies_are_held_out_together():
    result = validated("near copies")
    np.testing.assert_array_equal(result.splits[:40], result.splits[40:])
    assert "80 runs held out in 40 groups" in result.summary()


@pytest.mark.parametrize("options", [{"method": "kfold"}, {"groups": np.arange(80)}])
def test_explicit_options_keep_their_meaning(options):
    result = validated("near copies", **options)
    assert (result.splits[:40] != result.splits[40:]).mean() > 0.5
    assert "groups" not in result.summary()


@pytest.mark.parametrize(("flags", "is_grouped"), [([], True), (["--method", "kfold"], False)])
def test_so_does_the_command_line(flags, is_grouped, tmp_path, capsys):
    x, paths = design("near copies"), [str(tmp_path / name) for name in ("x.npy", "y.npy")]
    np.save(paths[0], x)
    np.save(paths[1], simulator(x))
    main(["validate", *paths, "--model", "SvdGP", *flags])
    assert ("in 40 groups" in capsys.readouterr().out) == is_grouped


def test_dropped_rows_do_not_shift_the_groups():
    x = design("near copies")
    y = simulator(x)
    y[3] = np.nan
    with pytest.warns(dynagp.DynagpWarning, match="dropped"):
        result = dynagp.cross_validate(dynagp.SvdGP(missing="drop"), x, y)
    split = dict(zip(result.rows, result.splits, strict=True))
    assert all(split[row] == split[row + 40] for row in range(40) if row != 3)


def test_a_dense_wave_does_not_outvote_the_rest():
    rng, once = np.random.default_rng(1), design("scattered")
    x = np.vstack([once, 0.5 + 0.01 * rng.random((80, 3))])
    result = dynagp.cross_validate(dynagp.SvdGP(explained=0.99999), x, simulator(x))
    assert result.rmse == pytest.approx(np.sqrt((result.rmse_by_run[:40] ** 2).mean()), rel=0.2)


def test_a_wave_too_large_to_hold_out_leaves_the_box_untested():
    x = np.vstack([design("scattered"), 0.5 + 0.01 * np.random.default_rng(1).random((120, 3))])
    result = dynagp.cross_validate(dynagp.SvdGP(explained=0.99999), x, simulator(x))
    assert result.to_dict()["box_relative_rmse"] > result.relative_rmse


@pytest.mark.parametrize("model", [None, dynagp.Emulator(effort=0.1)])
@pytest.mark.parametrize(
    ("kind", "words"), [("grid", "between the levels"), ("one at a time", "x0 with x1"), ("ridge", "support")]
)
def test_the_verdict_says_what_was_not_tested(kind, words, model):
    result = validated(kind, model)
    assert result.verdict.grade != "good"
    assert any(words in reason and "whole box" in reason for reason in result.verdict.reasons)
    assert result.to_dict()["box_relative_rmse"] > result.relative_rmse


def test_a_bar_moves_during_the_first_fit(monkeypatch):
    calls = []
    monkeypatch.setattr("dynagp._support._control._Bar.__call__", lambda _, *done: calls.append(done))
    validated("scattered", progress=True)
    assert (calls[0], calls[-1]) == ((0, 5), (5, 5))
