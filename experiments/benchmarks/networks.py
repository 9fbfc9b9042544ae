"""`whitened_descent` on networks that people train, against tuned and untuned peers."""

import argparse
import functools
import time
from collections.abc import Callable

import jax
import numpy as np
import optax

import krylax
from experiments.benchmarks import clock, peer_settings, scoreboard
from experiments.benchmarks.clock import METHODS, Setting, Trainer
from experiments.benchmarks.race import Curve
from experiments.common import training
from experiments.common.report import Report
from experiments.problems import architectures, tasks

OURS, TUNED = "whitened_descent", ("Adam", "Muon")
_FIRST_RATES = {"siren": 0.002, "cifar-mlp": 0.002, "four-regions": 0.064, "regression": 0.016}
_SEARCH_SEED = 100
_LONGEST_TRIAL = 8.0  # seconds, of a run in a peer's search
_LOOKS = 6
# The batch size, the steps, and the rate at which the peers' search starts.
_LARGE_BATCHES = {
    "regression": (2048, 1000, 0.016),
    "siren": (2048, 500, 0.002),
    "autoencoder": (1024, 300, 0.032),
    "transformer": (48, 200, 0.016),
}


def _speed(curves: dict[float, float], target: float) -> float:
    """How many times shorter our run can be, between runs with their own decays.

    `curves` maps a run's share of the time to its final loss. Beyond them nothing is claimed.
    """
    shares = sorted(curves)
    losses = np.minimum.accumulate([curves[share] for share in shares])
    return float(np.exp(-np.interp(-np.log(target), -np.log(losses), np.log(shares))))


def _race(args: argparse.Namespace, report: Report, name: str) -> dict[str, list[Curve]]:
    entry = tasks.TASKS[name]
    task, seconds = entry.load(args.data_dir), entry.seconds * args.time_scale
    task = task._replace(train=jax.device_put(task.train))
    init, loss = jax.jit(task.init), jax.jit(task.loss)
    trainers = {method: Trainer(task, METHODS[method]) for method in METHODS}
    is_long = entry.seconds > _LONGEST_TRIAL

    def run(method: str, setting: Setting, seed: int, seconds: float, looks: int = 1) -> Curve:
        start = init(jax.random.key(seed))
        return trainers[method].run(
            start, setting, seconds, lambda p: loss(p, task.held_out), looks
        )

    def tuned(label: str) -> tuple[str, Setting]:
        method, _, decay = label.partition(", ")
        if not args.search:
            return method, peer_settings.FOUND[name][peer_settings.LABELS.index(label)]
        trial = functools.partial(
            run, method, seed=_SEARCH_SEED, seconds=min(seconds, _LONGEST_TRIAL)
        )
        first = Setting(entry.batch_size, _FIRST_RATES.get(name, 0.008), decay or "linear")
        return method, clock.search(lambda setting: trial(setting).values[-1], first)

    usual = Setting(entry.batch_size)
    entrants = {OURS: (OURS, usual)} | {method: tuned(method) for method in TUNED}
    if not is_long:
        entrants |= {method: (method, usual) for method in METHODS if method not in entrants}
        entrants[f"{OURS}, no argument"] = (OURS, usual._replace(decay="constant"))
        entrants["Adam, constant"] = tuned("Adam, constant")
    curves: dict[str, list[Curve]] = {label: [] for label in entrants}
    steps = {}
    for seed in args.seeds:
        for label, (method, setting) in entrants.items():
            if label in (OURS, *TUNED) or seed in args.seeds[: args.side_runs]:
                curves[label].append(run(method, setting, seed, seconds, _LOOKS))
                steps[label] = trainers[method].steps
    finals = {label: [curve.values[-1] for curve in runs] for label, runs in curves.items()}
    for label, (method, setting) in entrants.items():
        row = {"task": name, "method": label, "median": f"{np.median(finals[label]):.4g}"}
        row |= {"by seed": " ".join(f"{value:.4g}" for value in finals[label])}
        more = {"setting": list(setting), "steps": steps[label]}
        report.row("Held-out loss", row | more | {"compile, s": trainers[method].compile_seconds})
    ours, target = float(np.median(finals[OURS])), float(np.median(finals["Adam"]))
    by_share, seeds = {1.0: ours}, args.seeds[:1] if is_long else args.seeds
    for share in (0.5, 0.25) if ours <= target else (2.0,):
        if share > 1 or min(by_share.items())[1] <= target:
            ends = [run(OURS, usual, seed, share * seconds).values[-1] for seed in seeds]
            by_share[share] = float(np.median(ends))
    speed = _speed(by_share, target)
    report.row(
        "Our loss by share of the time",
        {"task": name, **{f"{k:g}": v for k, v in by_share.items()}},
    )
    scoreboard.score(report, name, "speed to tuned Adam's final loss", speed, "≥ 1", ours <= target)
    return curves


def networks(args: argparse.Namespace, report: Report) -> None:
    races = {}
    for name in training.progress(args.tasks, "networks"):
        races[name] = _race(args, report, name)
        jax.clear_caches()
    scoreboard.draw(report, "networks", races, "held-out loss")


def _at_equal_steps(args: argparse.Namespace, report: Report, name: str) -> None:
    task, (size, steps, rate) = tasks.TASKS[name].load(args.data_dir), _LARGE_BATCHES[name]
    task = task._replace(train=jax.device_put(task.train))
    init, loss = jax.jit(task.init), jax.jit(task.loss)

    def final(trainer: Trainer, steps: int, seed: int, setting: Setting) -> float:
        params = trainer.run_steps(init(jax.random.key(seed)), setting, steps)
        return float(np.nan_to_num(loss(params, task.held_out), nan=np.inf))

    for method, times in ((OURS, 1), ("Muon", 1), ("Adam", 2)):
        count = max(round(times * steps * args.time_scale), 1)
        run = functools.partial(final, Trainer(task, METHODS[method]), count)
        setting = Setting(size)
        if method != OURS:
            setting = clock.search_rate(functools.partial(run, _SEARCH_SEED), Setting(size, rate))
        ends = " ".join(f"{run(seed, setting):.4g}" for seed in args.seeds)
        row = {"task": name, "method": method, "steps": count, "rate": setting.rate}
        report.row("Held-out loss with large batches", row | {"by seed": ends})


def large_batches(args: argparse.Namespace, report: Report) -> None:
    for name in training.progress([n for n in _LARGE_BATCHES if n in args.tasks], "large batches"):
        _at_equal_steps(args, report, name)


def _compiled_step(
    loss: Callable, optimizer: optax.GradientTransformation, *given: object
) -> tuple:
    params, batch = given
    carry = jax.jit(functools.partial(training.make_carry, optimizer))(params)
    jax.clear_caches()
    began = time.perf_counter()
    step = training.compile_step(loss, optimizer, carry, batch, with_loss=False)
    return step, carry, time.perf_counter() - began


def transformer_step(args: argparse.Namespace, report: Report) -> None:
    """Eight blocks. The steps timed are a whole cycle of the rare work, after the warm-up."""
    task = tasks.text(architectures.Transformer(65, 64, 8), 64, args.data_dir)
    params, batch = (
        jax.jit(task.init)(jax.random.key(args.seed)),
        training.take(task.train, slice(16)),
    )
    optimizers = {"Adam": optax.adam(1e-3), OURS: krylax.whitened_descent()}
    rounds = [
        {name: _compiled_step(task.loss, o, params, batch) for name, o in optimizers.items()}
        for _ in args.seeds
    ]
    built = rounds[-1]
    carries, spent = (
        {name: carry for name, (_, carry, _) in built.items()},
        dict.fromkeys(built, 0.0),
    )
    for _ in range(128):
        carries[OURS] = built[OURS][0](carries[OURS], batch)[0]
    jax.block_until_ready(carries)
    for _ in range(64):
        for name, (step, _, _) in built.items():
            (carries[name], _), took = training.timed(step, carries[name], batch)
            spent[name] += took
    sizes = {name: optax.tree.size(carry[1]) for name, carry in carries.items()}
    compiling = {name: float(np.median([each[name][2] for each in rounds])) for name in built}
    for what, costs, most in (
        ("step", spent, 1.2),
        ("compilation", compiling, 2),
        ("state", sizes, 2),
    ):
        ratio = costs[OURS] / costs["Adam"]
        scoreboard.score(
            report,
            "transformer of 8 blocks",
            f"{what} over Adam's",
            ratio,
            f"≤ {most}",
            ratio <= most,
        )
