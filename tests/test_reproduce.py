"""`torchgames reproduce`, on a few games and a few of its experiments."""

import json
import subprocess
import sys

import pandas as pd
import pytest
import torch
from matplotlib.image import imread

import torchgames as tg
from training import cli
from training.paper import experiment, plan, published, reproduction


def test_the_published_points_are_the_papers(shared_data):
    for name, table in (("noise", published.NOISE), ("samples", published.SAMPLES)):
        pd.testing.assert_frame_equal(table, pd.read_csv(shared_data / "paper" / f"{name}.csv"))


def test_the_jobs_cover_each_published_point_once_for_every_game():
    jobs = [job for job in plan.jobs(range(60)) if not job.steps]
    fits = [(job.method, noise, job.samples, seed) for job in jobs for noise in job.noises for seed in job.seeds]
    points = pd.concat([published.NOISE.assign(samples=20), published.SAMPLES])[["method", "noise", "samples"]]
    assert len(set(fits)) == len(fits)
    assert {(*point, seed) for point in points.itertuples(index=False) for seed in range(60)} <= set(fits)


def test_the_recipes_give_the_published_errors():
    for method in ("sub", "vi"):
        ours = experiment.measure(plan.Job(method, range(8), 20, (0.3, 0.7))).groupby("noise").prediction_error.median()
        paper = published.NOISE.set_index(["method", "noise"]).prediction_error[method][ours.index]
        assert ours.to_numpy() == pytest.approx(paper.to_numpy(), rel=0.15)


def test_the_papers_prediction_finds_the_equilibrium_unless_the_fit_has_collapsed():
    game, (truth, test, _) = tg.Simulator().game, experiment.draw(0, 0.0)
    context = tg.Batch.combine([test, test], torch.stack).context
    sound, flat = experiment.projected_gradient(game, torch.stack([truth, 1e-12 * truth]), context)
    assert torch.allclose(sound, test.action, atol=1e-7) and flat.max() < 1e-8


def test_the_command_writes_figures_and_tables_and_keeps_earlier_ones(tmp_path, monkeypatch, capsys):
    quick = {name: settings.model_copy(update={"steps": 20}) for name, settings in plan.methods().items()}
    monkeypatch.setattr(experiment, "methods", lambda: quick)
    for name, value in {"NOISES": (0.0, 0.5), "SAMPLES": (5, 20), "COLLAPSE_STEPS": (10, 20)}.items():
        monkeypatch.setattr(plan, name, value)
    (tmp_path / "noise.csv").write_text("mine")
    command = ["reproduce", "--out", str(tmp_path), "--games", "2", "--workers", "1"]
    assert cli.main(command) == 2 and "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "noise.csv").read_text() == "mine"

    assert cli.main([*command, "--overwrite"]) == 0
    printed = capsys.readouterr()
    assert "100%" in printed.err and "| noise | paper's sub | sub | paper's vi | vi |" in printed.out
    noise, samples, collapse, bands = (pd.read_csv(tmp_path / f"{name}.csv") for name in reproduction.TABLES)
    assert list(noise) == list(published.NOISE) and list(samples) == list(published.SAMPLES)
    assert (len(noise), len(samples)) == (5 * 2, 3 * 2 * 2) and noise.notna().all(axis=None)
    assert (bands["low"] <= bands["median"]).all() and (bands["median"] <= bands["high"]).all()
    errors = noise.set_index(["noise", "method"]).prediction_error[0.5]
    assert errors["vi"] > 1.5 > 3 * errors["likelihood"]
    assert collapse.prediction_error.iloc[-1] == pytest.approx(errors["sub"])  # 10 steps and 10 more are 20
    assert all(imread(tmp_path / f"{name}.png").std() > 0 for name in reproduction.FIGURES)


def test_a_worker_process_measures_the_same():
    job = plan.Job("likelihood", range(1), 5, (0.5,))
    pd.testing.assert_frame_equal(*reproduction._run([job], 2), experiment.measure(job))


def test_a_folder_that_cannot_be_made_is_refused(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert cli.main(["reproduce", "--out", str(tmp_path / "file")]) == 2
    assert "cannot write in" in capsys.readouterr().err


@pytest.mark.parametrize(("method", "collapsed"), [("sub", False), ("vi", True)])
def test_the_recipes_are_configs_of_the_trainer(method, collapsed, tmp_path):
    shorter = ["--steps", "20"] * (method == "sub")
    assert cli.main(["train", "--config", f"configs/paper-{method}.yaml", "--out", str(tmp_path), *shorter]) == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert (metrics["method"], metrics["periods"], metrics["collapsed"]) == (method, 20, collapsed)
    assert ("collapsed" in metrics["certificate"]["statement"]) == collapsed


def test_flags_are_read_without_torch():
    subprocess.run(
        [sys.executable, "-c", "import sys, training.reproduce; assert 'torch' not in sys.modules"], check=True
    )
