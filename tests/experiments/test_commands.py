"""Small seeded runs of the experiments."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

from experiments import __main__ as cli
from experiments.benchmarks import clock, device_check, physics, race
from experiments.common import checkpoints
from experiments.common.report import UsageError
from experiments.papers import cifar10
from tests.helpers import NAMES


@pytest.fixture
def run(tmp_path):
    def command(line):
        report = cli.main([*line.split(), "--out-dir", str(tmp_path)])
        assert json.loads((tmp_path / f"{report.name}.json").read_text())["tables"]
        return report

    return command


@pytest.fixture
def steady_clock(monkeypatch):
    """Each timed call takes a second, and so does each step of a run of several."""

    def timed(function, *args):
        is_several = getattr(function, "__func__", None) is clock.Trainer.advance
        return jax.block_until_ready(function(*args)), args[3] - args[2] if is_several else 1

    monkeypatch.setattr("experiments.common.training.timed", timed)


def first_table(report):
    return next(iter(report.tables.values()))


@pytest.mark.parametrize("name", cli.EXPERIMENTS)
def test_help(name, capsys):
    with pytest.raises(SystemExit):
        cli.parse([name, "--help"])
    assert "--out-dir" in capsys.readouterr().out


@pytest.mark.slow
def test_each_order_gains_orders_of_magnitude_on_the_bowl(run, tmp_path):
    figures = run("hilbert-bowl --runs 10 --steps 600").figures
    first, second, third = (v["mean"][-1] for k, v in figures.items() if k.startswith("order"))
    assert third < 0.01 * second < 1e-4 * first
    assert (tmp_path / "hilbert-bowl.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_adaptive_batch_passes_below_the_noise_floors(run):
    rows = first_table(run("noisy-bowl --runs 5 --cycles 60000 --fixed 10 40 --max-size 640"))
    by_loss, by_trend, steepest, *fixed = (row["mean"] for row in rows)
    assert max(by_loss, by_trend) < 0.3 * min(fixed)
    assert by_loss < 0.1 * steepest


@pytest.mark.slow
def test_adaptive_krylov_learns_four_regions_and_higher_orders_do_better(run):
    tables = list(run("four-regions --runs 3 --cycles 150000").tables.values())
    assert tables[0][1]["median"] <= 0.055
    assert tables[1][2]["mean"] < tables[1][0]["mean"]


@pytest.mark.slow
def test_the_readmes_loop_reaches_97_and_a_half_percent_on_mnist(run, data_dir):
    assert first_table(run("readme-mnist"))[0]["test accuracy, %"] >= 97.5


@pytest.mark.slow
def test_large_batches_give_adam_twice_the_steps(run):
    rows = first_table(
        run("benchmark --rows large-batches --tasks siren --runs 1 --time-scale 0.1")
    )
    assert [row["steps"] for row in rows] == [50, 50, 50, 100]
    assert all(float(row["by seed"]) < 0.05 for row in rows)  # A flat grey gives 0.14.


@pytest.mark.slow
def test_the_preconditioner_beats_tuned_sgd_on_mnist(run, data_dir):
    assert run("mnist-logistic --runs 3").figures["gain"] >= 1.5


@pytest.mark.slow
def test_sarcos(run, data_dir):
    report = run("sarcos --examples 12800 --sizes 64 --runs 1")
    assert report.tables["Claims"][0]["Held"]


def test_a_peer_searches_for_its_rate_and_period_and_weight(monkeypatch):
    best = physics.Setting(1e-2, 200, 1.0)

    def train(equation, stages, setting, seed, seconds):
        misses = sum(a != b for a, b in zip(setting, best, strict=True))
        return race.Curve([seconds], [np.nan if setting.rate == 1e-3 else misses])

    monkeypatch.setattr(physics, "train", train)
    assert physics._tuned(physics.EQUATIONS["poisson"], "Muon", 0, 1.0) == best


@pytest.mark.slow
def test_parity(run):
    rows = first_table(run("parity --bits 4 --epochs 200 --runs 2"))
    assert [min(row["wrong patterns"]) for row in rows[:2]] == [0, 0]
    assert all(max(row["RMSE"]) < 0.8 for row in rows if "dogleg" in row["method"])


@pytest.mark.slow
def test_the_lead_in_hands_on_a_start_past_the_plateau(run):
    report = run("parity --bits 10 --epochs 1 --runs 1 --methods iterative --lead-in")
    (lead_in,), (row,) = report.tables.values()
    assert row["RMSE"][0] <= lead_in["RMSE"] < 0.99


@pytest.mark.slow
def test_nist(run, data_dir):
    rows = first_table(run("nist --problems DanWood --no-optimistix"))
    assert [row["solved of 2"] for row in rows] == [2] * 6


@pytest.mark.examples
@pytest.mark.slow
def test_valley(run):
    quadratic, _ = first_table(run("valley --steps 500"))
    assert (quadratic["newton"], quadratic["CG"], quadratic["the tutorial's"]) == (1, 2, 1)


@pytest.mark.slow
def test_soak(run):
    (row,) = first_table(run("soak --steps 2000 --optimizers adaptive_krylov"))
    assert row["NaN or infinite steps"] == row["left alone and reported"] > 0


@pytest.fixture
def autoencoder(run, idx_files, tmp_path, monkeypatch):
    for name, content in idx_files.items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.setattr("experiments.papers.autoencoder.WIDTHS", {"small": (8, 2)})
    return lambda options: run(f"autoencoder --data-dir {tmp_path} {options}")


@pytest.mark.slow
def test_autoencoder(autoencoder):
    report = autoencoder("--seconds 1e-9 --gradient-batch 60")
    assert report.figures["hessian_free"]["passes"][-1] > 1


@pytest.mark.slow
def test_a_budget_of_passes_ignores_the_clock(autoencoder, monkeypatch):
    def passes_at(seconds):
        monkeypatch.setattr("experiments.common.training.timed", lambda f, *a: (f(*a), seconds))
        [record] = autoencoder("--passes 60 --methods Adam --rates 0.02").figures.values()
        return record["passes"][-1], record["error"]

    quick, slow = passes_at(1.0), passes_at(50.0)
    assert quick == slow
    assert 60 <= quick[0] <= 61


@pytest.mark.slow
@pytest.mark.parametrize("rates", ["1e-7 0.02", "1e-7 1e-7 0.02"])
def test_the_autoencoder_searches_the_given_rates(autoencoder, rates):
    report = autoencoder(f"--seconds 1e-9 --methods Adam --rates {rates}")
    assert list(report.figures) == ["Adam, rate 0.02"]


@pytest.mark.slow
def test_the_autoencoder_resumes_after_a_stop(autoencoder, monkeypatch):
    steps, stop_at = [], None

    def a_second_a_step(step, *arguments):
        if len(steps) == stop_at:
            raise InterruptedError
        steps.append(step)
        return step(*arguments), 1.0

    monkeypatch.setattr("experiments.common.training.timed", a_second_a_step)
    monkeypatch.setattr("experiments.papers.autoencoder._TURNS", 3)
    options = "--seconds 6 --methods kronecker hessian_free"
    unbroken = autoencoder(options)
    steps, stop_at = [], 7
    with pytest.raises(InterruptedError):
        autoencoder(f"{options} --resume")
    steps, stop_at = [], None
    resumed = autoencoder(f"{options} --resume")
    assert (resumed.figures, resumed.tables) == (unbroken.figures, unbroken.tables)
    assert len(steps) == 6  # of 12: three turns of two steps were saved


def use_random_images(monkeypatch, count):
    images = np.random.default_rng(0).integers(0, 256, (count, 32, 32, 3), np.uint8)
    rows = {"x": images, "y": np.arange(count) % 10}
    monkeypatch.setattr(cifar10.cifar10, "load", lambda _: (rows, rows))


@pytest.mark.slow
def test_cifar_resumes_bit_for_bit_on_several_devices(run, tmp_path, monkeypatch):
    use_random_images(monkeypatch, 80)

    def losses(epochs):
        options = "--model mlp --batch-size 8 --rates 0.01 --optimizers preconditioned_sgd --shard"
        (history,) = run(f"cifar10 {options} --epochs {epochs}").figures.values()
        return [(epoch["training loss"], epoch["test loss"], epoch["seconds"]) for epoch in history]

    begun, resumed = losses(2), losses(3)
    shutil.rmtree(tmp_path / "cifar10-checkpoints")
    assert resumed[:2] == begun
    assert resumed[2][:2] == losses(3)[2][:2]


def test_a_released_checkpoint_opens(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / "checkpoint-1.zip", tmp_path)
    carry, history = checkpoints.resume(tmp_path, ({"w": np.zeros(2, np.float32)}, ()))
    assert (carry[0]["w"].tolist(), history) == ([1, 2], [{"training loss": 0.5}])


@pytest.mark.slow
def test_the_race_of_networks(run, monkeypatch, steady_clock):
    rows = first_table(
        run("benchmark --rows networks --tasks regression --runs 1 --time-scale 500")
    )
    assert [row["method"] for row in rows] == ["whitened_descent", "Adam", "Muon", "SOAP"]
    assert all(float(row["median"]) < 1e-2 for row in rows)


def test_the_device_check_covers_every_optimizer():
    assert set(device_check.OPTIMIZERS) == {"Adam", *NAMES}


@pytest.mark.slow
def test_the_device_check_tells_what_held_from_what_did_not(run, all_devices, monkeypatch):
    tables = run("device-check --optimizers krylov_subspace").tables
    assert [row["held"] for row in tables["Optimizers"] + tables["minimize"]] == [True] * 4
    monkeypatch.setitem(device_check.OPTIMIZERS, "newton", lambda: optax.sgd(-0.01))
    with pytest.raises(UsageError, match="did not hold: newton"):
        run("device-check --optimizers newton")


@pytest.mark.slow
def test_the_pose_graph_ends_at_ceress_loss(run, data_dir, tmp_path):
    (row,) = first_table(run("pose-graph"))
    assert row["success"] and row["last loss"] == pytest.approx(68.956479, rel=1e-6)
    assert (tmp_path / "pose-graph.png").exists()


@pytest.mark.slow
def test_whole_calls_end_where_their_peers_do(run):
    rows = first_table(run("benchmark --rows whole-calls --jobs ratings report shares-10 --runs 1"))
    excess = {row["peer"]: abs(row["krylax's excess"]) for row in rows}
    assert excess.pop("iminuit") < 0.01  # Its errors are from the Hessian, and not from JᵀJ.
    assert len(excess) == 5 and max(excess.values()) < 1e-4
