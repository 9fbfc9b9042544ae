"""What `preconditioners.kronecker()` does for the Krylov methods, on large and full batches."""

import argparse
import functools
from typing import Any

import jax

import krylax
from experiments.benchmarks import clock
from experiments.common import training
from experiments.common.report import Report
from experiments.problems import tasks

_ROWS, _SECONDS = 2048, 4
_METHODS = ("hessian_free", "krylov_dogleg", "adaptive_krylov")
_IS_FULL_BATCH = {"autoencoder": False, "siren": False, "regression": True}


def _trainer(task: tasks.Task, method: str, **options: Any) -> clock.Trainer:
    optimizer = getattr(krylax, method)(**options)
    return clock.Trainer(task, clock.Method(lambda _: optimizer, needs_loss=True))


def krylov_methods(args: argparse.Namespace, report: Report) -> None:
    """A full batch is judged by its own loss, and a stream of batches by the held-out one."""
    choices = {"default": {}, "kronecker": {"preconditioner": krylax.preconditioners.kronecker()}}
    seconds = _SECONDS * args.time_scale
    for name, is_full in _IS_FULL_BATCH.items():
        task = tasks.TASKS[name].load(args.data_dir)
        train = training.take(task.train, slice(_ROWS)) if is_full else task.train
        task = task._replace(train=jax.device_put(train))
        judge = functools.partial(jax.jit(task.loss), batch=train if is_full else task.held_out)
        starts = [jax.jit(task.init)(jax.random.key(seed)) for seed in args.seeds]
        for method in _METHODS:
            row: dict[str, Any] = {"task": name, "method": method}
            for label, options in choices.items():
                run = _trainer(task, method, **options).run
                row[label] = [
                    run(p, clock.Setting(_ROWS), seconds, judge).values[-1] for p in starts
                ]
            report.row(f"Loss after {seconds:g} s, by seed", row)
