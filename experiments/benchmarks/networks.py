"""`whitened_descent` on networks that people train, against tuned Adam, Muon and SOAP."""

import argparse
import functools
from collections.abc import Callable

import jax
import numpy as np

from experiments.benchmarks import clock, scoreboard
from experiments.benchmarks.clock import METHODS, Setting, Trainer
from experiments.benchmarks.peer_settings import AT_EQUAL_STEPS, AT_EQUAL_TIME
from experiments.common import training
from experiments.common.report import Report
from experiments.problems.tasks import TASKS

OURS, _SEARCH_SEED, _LOOKS = "whitened_descent", 100, 6


def _entrants(args: argparse.Namespace, name: str) -> tuple[dict, Callable, Callable]:
    """A trainer for each method, the start for a seed, and the held-out loss."""
    task = TASKS[name].load(args.data_dir)
    task = task._replace(train=jax.device_put(task.train))
    init, loss = jax.jit(task.init), jax.jit(task.loss)
    trainers = {method: Trainer(task, METHODS[method]) for method in METHODS}
    return trainers, lambda seed: init(jax.random.key(seed)), lambda p: loss(p, task.held_out)


def _record(report: Report, table: str, name: str, method: str, ends: list, **more: object) -> None:
    row = {"task": name, "method": method, "median": f"{np.median(ends):.4g}"}
    report.row(table, row | {"by seed": " ".join(f"{end:.4g}" for end in ends)} | more)


def _at_equal_time(args: argparse.Namespace, report: Report, name: str) -> dict[str, list]:
    (trainers, start, measure), seconds = _entrants(args, name), TASKS[name].seconds

    def run(method: str, seed: int, setting: Setting) -> clock.Curve:
        return trainers[method].run(
            start(seed), setting, seconds * args.time_scale, measure, _LOOKS
        )

    def tuned(method: str, first: Setting) -> Setting:
        search = clock.search if args.search else clock.search_rate
        return search(lambda setting: run(method, _SEARCH_SEED, setting).values[-1], first)

    settings = dict.fromkeys(METHODS, Setting(TASKS[name].batch_size))
    for peer, first in zip(("Adam", "Muon", "SOAP"), AT_EQUAL_TIME[name], strict=True):
        settings[peer] = tuned(peer, first)
    rounds = [
        {method: run(method, seed, settings[method]) for method in METHODS} for seed in args.seeds
    ]
    for method, setting in settings.items():
        ends, steps = [curves[method].values[-1] for curves in rounds], trainers[method].steps
        more = {"steps": steps, "compiling, s": trainers[method].compile_seconds}
        _record(report, "Held-out loss", name, method, ends, setting=list(setting), **more)
    jax.clear_caches()
    return {method: [curves[method] for curves in rounds] for method in METHODS}


def networks(args: argparse.Namespace, report: Report) -> None:
    names = training.progress([name for name in AT_EQUAL_TIME if name in args.tasks], "networks")
    races = {name: _at_equal_time(args, report, name) for name in names}
    scoreboard.draw(report, "networks", races, "held-out loss")


def _at_equal_steps(args: argparse.Namespace, report: Report, name: str) -> None:
    (trainers, start, measure), (size, steps, rate) = _entrants(args, name), AT_EQUAL_STEPS[name]

    def final(method: str, count: int, seed: int, setting: Setting) -> float:
        params = trainers[method].run_steps(start(seed), setting, count)
        return float(np.nan_to_num(measure(params), nan=np.inf))

    for method, times in ((OURS, 1), ("Muon", 1), ("SOAP", 1), ("Adam", 2)):
        count = max(round(times * steps * args.time_scale), 1)
        run, setting = functools.partial(final, method, count), Setting(size)
        if method != OURS:
            setting = clock.search_rate(functools.partial(run, _SEARCH_SEED), Setting(size, rate))
        ends = [run(seed, setting) for seed in args.seeds]
        _record(report, "With large batches", name, method, ends, steps=count, rate=setting.rate)


def large_batches(args: argparse.Namespace, report: Report) -> None:
    for name in training.progress([n for n in AT_EQUAL_STEPS if n in args.tasks], "large batches"):
        _at_equal_steps(args, report, name)
