"""A transformer of ten million parameters: `whitened_descent` and Adam, side by side."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import optax

from experiments.benchmarks import clock, scoreboard
from experiments.benchmarks.race import Curve
from experiments.common import training
from experiments.common.report import Report, UsageError
from experiments.data import shakespeare
from experiments.problems import architectures, tasks

_WIDTH, _DEPTH, _LENGTH, _BATCH_SIZE = 384, 6, 64, 16
_SECONDS, _LOOKS = 1200, 12
_RATES = {"whitened_descent": 1.0, "Adam": 1e-3}


def _train(
    args: argparse.Namespace, method: str, cores: list[int], model: architectures.Transformer
) -> tuple[Curve, dict[str, Any]]:
    """Runs in a process of its own, so that the peak of memory is its own too."""
    os.sched_setaffinity(0, cores)
    task = tasks.text(model, _LENGTH, args.data_dir, held_out=64)
    task = task._replace(train=jax.device_put(task.train))
    params, loss = jax.jit(task.init)(jax.random.key(args.seed)), jax.jit(task.loss)
    trainer = clock.Trainer(task, clock.METHODS[method])
    setting, seconds = clock.Setting(_BATCH_SIZE, _RATES[method]), _SECONDS * args.time_scale
    curve = trainer.run(params, setting, seconds, lambda p: loss(p, task.held_out), _LOOKS)
    return curve, {
        "method": method,
        "parameters": optax.tree.size(params),
        "held-out loss": f"{curve.values[-1]:.4g}",
        "steps": trainer.steps,
        "step, s": float(curve.seconds[-1] / trainer.steps),
        "compile, s": trainer.compile_seconds,
        "peak, GiB": training.peak_gibibytes(),
    }


def side_by_side(args: argparse.Namespace, report: Report) -> None:
    """Each has half of the cores, so that a drift in the machine's speed is the same for both."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if not (half := len(cores) // 2):
        raise UsageError("The row large-transformer needs Linux and two cores. Leave it out.")
    shakespeare.load(args.data_dir)  # Any download happens once, here.
    model = architectures.Transformer(shakespeare.CHARACTERS, _WIDTH, _DEPTH)
    curves = {}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        runs = [
            pool.submit(_train, args, method, share, model)
            for method, share in zip(_RATES, (cores[:half], cores[-half:]), strict=True)
        ]
        for method, run in zip(_RATES, runs, strict=True):
            curve, row = run.result()
            curves[method] = [curve]
            report.row("A large transformer", row)
    scoreboard.draw(report, "large-transformer", {"transformer": curves}, "held-out loss")
