"""Small networks on a fixed data set, against L-BFGS and scipy's `trust-krylov`."""

import argparse
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

import krylax
from experiments.benchmarks import race, scoreboard
from experiments.common import peers
from experiments.common.report import Report
from experiments.data import sarcos
from experiments.problems import networks
from experiments.problems.parity import Parity

OURS = "levenberg_marquardt"  # what `minimize` picks for these
_MEMORIES = (10, 50)


def _tuned_lbfgs(course: race.Course, seconds: float, seed: int) -> tuple[race.Runner, str]:
    runners = {
        size: race.Runner(course, lambda _, n=size: optax.lbfgs(memory_size=n), lbfgs=True)
        for size in _MEMORIES
    }
    best = min(runners, key=lambda size: runners[size].run(seed, seconds).value_at(seconds))
    return runners[best], f"memory {best}; the search took {len(runners) * seconds:g} s"


def _trust_krylov(course: race.Course, seconds: float) -> Any:
    unflatten = ravel_pytree(course.init(jax.random.key(0)))[1]

    def loss(x: jax.Array) -> jax.Array:
        return course.loss(unflatten(x), course.data)

    both = jax.jit(jax.value_and_grad(loss))
    product = peers.on_host(lambda x, v: jax.jvp(jax.grad(loss), (x,), (v,))[1])

    def run(seed: int) -> race.Curve:
        x = np.array(ravel_pytree(course.init(jax.random.key(seed)))[0], float)
        product(x, x)
        times, values, start = [0.0], [float(both(x)[0])], time.perf_counter()

        def watch(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            times.append(time.perf_counter() - start)
            values.append(intermediate_result.fun)
            if times[-1] > seconds:
                raise StopIteration

        scipy.optimize.minimize(
            lambda x: tuple(np.array(part, float) for part in both(x)),
            x,
            jac=True,
            hessp=lambda x, v: product(x, v).astype(float),
            method="trust-krylov",
            callback=watch,
            options={"gtol": 0, "maxiter": 10**6},
        )
        return race.Curve(np.array(times), np.array(values))

    return run


def _race(
    args: argparse.Namespace,
    report: Report,
    title: str,
    course: race.Course,
    seconds: float,
    **more: Any,
) -> dict[str, list[race.Curve]]:
    lbfgs, setting = _tuned_lbfgs(course, seconds, args.seeds[0])
    runners = {"L-BFGS": lbfgs, OURS: race.Runner(course, lambda _: krylax.levenberg_marquardt())}
    entrants = {name: functools.partial(r.run, seconds=seconds) for name, r in runners.items()}
    curves = race.in_turns(entrants | more, args.seeds)
    for name, runs in curves.items():
        reached = scoreboard.spread("value", [curve.value_at(seconds) for curve in runs])
        row = {"problem": title, "method": name, "seconds": seconds, **reached}
        row["compile, s"] = runners[name].compile_seconds if name in runners else None
        report.row("Full batch", row | {"setting": setting if name == "L-BFGS" else None})
    return curves


def regression_courses(args: argparse.Namespace) -> dict[str, race.Course]:
    rows = sarcos.load(args.data_dir)[0][:4000]
    rows = ((rows - rows.mean(0)) / rows.std(0)).astype(np.float32)
    model, parity = networks.MLP((32, 1), jnp.tanh), Parity(14)
    fit = krylax.LeastSquares(
        lambda params, batch: model.apply(params, batch["x"]) - batch["y"],
        reduction="mean",
        separable=True,
    )
    data = {"x": rows[:, :21], "y": rows[:, 21:22]}
    return {
        "parity-14": race.Course(
            parity.loss, parity.init, parity.data, lambda params: parity.loss(params, parity.data)
        ),
        "SARCOS 21-32-1": race.Course(
            fit, lambda key: model.init(key, rows[:1, :21]), data, lambda params: fit(params, data)
        ),
    }


def regression(args: argparse.Namespace, report: Report) -> None:
    seconds, races = 3 * args.time_scale, {}
    for title, course in regression_courses(args).items():
        adaptive = race.Runner(course, lambda _: krylax.adaptive_krylov())
        others = {
            "adaptive_krylov": functools.partial(adaptive.run, seconds=seconds),
            "scipy trust-krylov": _trust_krylov(course, seconds),
        }
        races[title] = curves = _race(args, report, title, course, seconds, **others)
        # L-BFGS may stall early, so its own time to that loss is what counts.
        targets = [curve.values.min() * 1.01 for curve in curves["L-BFGS"]]
        for name in (OURS, "adaptive_krylov"):
            pairs = zip(curves["L-BFGS"], curves[name], targets, strict=True)
            speeds = [peer.time_to(at) / max(ours.time_to(at), 1e-9) for peer, ours, at in pairs]
            row = {"problem": title, "method": name, "by seed": speeds}
            report.row("Speed to L-BFGS's final loss", row)
            speed, measure = np.median(speeds), f"{name}: speed to L-BFGS's final loss (0: never)"
            scoreboard.score(report, title, measure, speed, "≥ 3", speed >= 3)
    scoreboard.draw(report, "regression", races, "training loss")
