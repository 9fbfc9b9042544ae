"""Large smooth problems: `minimize` against scipy's L-BFGS-B and `optax.lbfgs`.

A solver has arrived once it has closed all but `GAP` of the way from the start to the minimum.
If L-BFGS-B ends in a higher minimum than `minimize`, that one counts for all. A peer that is cut
off counts as having arrived, so the ratios are then upper bounds.
"""

import argparse
import contextlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array

import krylax
from experiments.benchmarks import scoreboard
from experiments.common import training
from experiments.common.report import Report
from experiments.problems.smooth import PROBLEMS, Smooth

GAP = 1e-6
_PATIENCE = 4  # times our passes, after which a peer is cut off
# A finer grid would make the surfaces take ten times the passes, and the race hours.
_AT_A_MILLION = ("assimilation", "ratings", "total_variation", "stars")


def _by_scipy(problem: Smooth, both: Callable, goal: float, ftol: float, most: int) -> np.ndarray:
    """The value and the seconds after each gradient, until it arrives or ends."""
    shape, trace = problem.start.shape, []
    sides = [np.broadcast_to(side, shape).ravel() for side in problem.bounds or ()]

    def watched(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x.reshape(shape))
        trace.append((float(value), time.perf_counter() - began))
        if trace[-1][0] <= goal or len(trace) == most:
            raise StopIteration
        return trace[-1][0], np.asarray(gradient).ravel()

    began = time.perf_counter()
    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(
            watched,
            problem.start.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*sides) if sides else None,
            options={"ftol": ftol, "gtol": 0},
        )
    return np.array(trace).T


def _by_optax(problem: Smooth, goal: float, most_steps: int) -> Callable[[], float]:
    """One compiled loop. It has no bounds."""
    optimizer, loss = optax.lbfgs(), problem.loss

    def step(carry: tuple) -> tuple:
        x, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(x, state=state)
        move, state = optimizer.update(
            gradient, state, x, value=value, grad=gradient, value_fn=loss
        )
        return optax.apply_updates(x, move), state

    def goes_on(carry: tuple) -> Array:
        value, count = (optax.tree.get(carry[1], name) for name in ("value", "count"))
        return (value > goal) & (count < most_steps)

    start = jnp.asarray(problem.start)
    loop = jax.jit(lambda x: jax.lax.while_loop(goes_on, step, (x, optimizer.init(x)))[0])
    compiled = loop.lower(start).compile()
    return lambda: training.timed(compiled, start)[1]


def _watched(problem: Smooth, **options: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """The result, and the value and the work after each step."""
    trace: list[tuple] = []
    result = krylax.minimize(
        problem.loss,
        problem.start,
        bounds=problem.bounds,
        callback=lambda now: trace.append((now.value, now.counts.gradients + now.counts.products)),
        **options,
    )
    return result, *np.array(jax.device_get(trace), float).T


def _by_krylax(problem: Smooth, values: np.ndarray) -> Any:
    """One compiled solve, which `ftol` ends no sooner than the last of these values."""
    shares = -np.diff(values[:-1]) / np.maximum(np.abs(values[:-2]), 1)
    options = {"bounds": problem.bounds, "ftol": 0.99 * shares[shares > 0].min()}
    solve = jax.jit(lambda x: krylax.minimize(problem.loss, x, **options).params)
    return solve.lower(problem.start).compile()


def _held(compiled: Any) -> int:
    plan = compiled.memory_analysis()
    return plan.temp_size_in_bytes + plan.output_size_in_bytes


class _Trace(NamedTuple):
    """A run of `minimize` to its end, and one of L-BFGS-B to the goal that both can reach."""

    result: Any
    values: np.ndarray  # This and the work are after each of our steps.
    work: np.ndarray
    theirs: np.ndarray  # This and the clock are after each of L-BFGS-B's gradients.
    clock: np.ndarray
    goal: float
    cut_off: int


def _traced(problem: Smooth, both: Callable, ftol: float) -> _Trace:
    result, values, work = _watched(problem, ftol=ftol or None)
    first = float(both(problem.start)[0])
    goal = values[-1] + GAP * (first - values[-1])
    most = _PATIENCE * int(work[np.argmax(values <= goal)])
    theirs, clock = _by_scipy(problem, both, goal, ftol, most)
    if len(theirs) < most and (lowest := theirs.min()) > goal:
        goal = lowest + GAP * (first - lowest)
    return _Trace(result, values, work, theirs, clock, goal, most)


def _race(problem: Smooth, rounds: int, to_the_end: bool) -> dict[str, Any]:
    both = jax.jit(jax.value_and_grad(problem.loss)).lower(problem.start).compile()
    ftol, start = 0.0 if to_the_end else 1e-9, jnp.asarray(problem.start)
    whole, values, work, theirs, clock, goal, most = _traced(problem, both, ftol)
    arrival = np.argmax(values <= goal)
    gradients = 1 + int(np.argmax(np.append(theirs[:-1] <= goal, True)))
    by_krylax = _by_krylax(problem, values[: arrival + 1])
    by_optax = None if problem.bounds else _by_optax(problem, goal, most)
    seconds = []
    for number in range(rounds):
        clock = _by_scipy(problem, both, goal, ftol, most)[1] if number else clock
        found, ours = training.timed(by_krylax, start)
        ours = ours if both(found)[0] <= goal else np.inf
        seconds.append((ours, clock[gradients - 1], by_optax() if by_optax else np.nan))
    ours, *peers = np.median(seconds, axis=0)
    row: dict[str, Any] = {"passes": int(work[arrival]), "L-BFGS-B's": gradients}
    row |= {"work ratio": work[arrival] / gradients, "s": ours, "L-BFGS-B, s": peers[0]}
    row |= {"optax.lbfgs, s": by_optax and peers[1], "time ratio": ours / np.nanmin(peers)}
    row["vectors"] = round((_held(by_krylax) - _held(both)) / problem.start.nbytes)
    if not to_the_end:
        return row | {"their gap": (theirs.min() - values[-1]) / (theirs[0] - values[-1])}
    proof = int(whole.counts.gradients + whole.counts.products - work[-1])
    return row | {"to the end": int(work[-1]), "proof": proof, "success": bool(whole.success)}


def _table(report: Report, title: str, problems: dict[str, Smooth], *options: Any) -> None:
    rows = [{"problem": name} | _race(problem, *options) for name, problem in problems.items()]
    for row in rows:
        report.row(title, row)
    work, clock = (np.array([row[key] for row in rows]) for key in ("work ratio", "time ratio"))
    mean = float(np.exp(np.log(work).mean()))
    scoreboard.score(report, title, "worst work ratio", work.max(), "≤ 1.2", work.max() <= 1.2)
    scoreboard.score(report, title, "mean work ratio", mean, "≤ 0.9", mean <= 0.9)
    scoreboard.score(report, title, "worst time ratio", clock.max(), "< 1", clock.max() < 1)


@jax.enable_x64()
def large_smooth(args: argparse.Namespace, report: Report) -> None:
    problems = {name: PROBLEMS[name](100, args.data_dir) for name in args.smooth or PROBLEMS}
    _table(report, "10,000 unknowns", problems, args.runs, True)


@jax.enable_x64()
def million(args: argparse.Namespace, report: Report) -> None:
    names = args.smooth or _AT_A_MILLION
    problems = {name: PROBLEMS[name](1000, args.data_dir) for name in names}
    _table(report, "A million unknowns", problems, 1, False)
