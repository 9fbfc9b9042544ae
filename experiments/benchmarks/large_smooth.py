"""Large smooth problems: `minimize` against scipy's L-BFGS-B and `optax.lbfgs`.

A solver has arrived once it has closed all but `GAP` of the way from the start to the minimum.
If L-BFGS-B ends in a higher minimum than `minimize`, that one counts for all. A peer that is cut
off counts as having arrived, so the ratios are then upper bounds.
"""

import argparse
import contextlib
import functools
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
from experiments.common.journal import Journal
from experiments.common.report import Report
from experiments.problems.smooth import PROBLEMS, Smooth

GAP = 1e-6
_PATIENCE = 4  # times our passes, after which a peer is cut off
_SIDE_AT_A_MILLION = 1000
_AT_A_MILLION = [name for name in PROBLEMS if name != "softmax_regression"]  # of a fixed size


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


def _watched(problem: Smooth, **options: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """The result; and the value, the work and the seconds after each step."""
    solve = functools.partial(
        krylax.minimize, problem.loss, problem.start, bounds=problem.bounds, **options
    )
    trace: list[tuple] = []

    def note(now: Any) -> None:
        work = now.counts.gradients + now.counts.products
        trace.append((float(now.value), int(work), time.perf_counter() - began))

    solve(callback=lambda _: True)  # This compiles the steps.
    began = time.perf_counter()
    result = solve(callback=note)
    values, work, seconds = np.array(trace).T
    return result, values, work, seconds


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

    both: Any  # the compiled value and gradient
    result: Any
    values: np.ndarray  # This and the next two are after each of our steps.
    work: np.ndarray
    seconds: np.ndarray
    theirs: np.ndarray  # This and the clock are after each of L-BFGS-B's gradients.
    clock: np.ndarray
    goal: float
    cut_off: int

    @property
    def arrival(self) -> int:
        return int(np.argmax(self.values <= self.goal))

    @property
    def their_passes(self) -> int:
        return 1 + int(np.argmax(np.append(self.theirs[:-1] <= self.goal, True)))


def _traced(problem: Smooth, ftol: float) -> _Trace:
    both = jax.jit(jax.value_and_grad(problem.loss)).lower(problem.start).compile()
    result, values, work, seconds = _watched(problem, ftol=ftol or None)
    first = float(both(problem.start)[0])
    goal = values[-1] + GAP * (first - values[-1])
    most = _PATIENCE * int(work[np.argmax(values <= goal)])
    theirs, clock = _by_scipy(problem, both, goal, ftol, most)
    if len(theirs) < most and (lowest := theirs.min()) > goal:
        goal = lowest + GAP * (first - lowest)
    return _Trace(both, result, values, work, seconds, theirs, clock, goal, most)


def _row(problem: Smooth, trace: _Trace, by_krylax: Any, seconds: Any) -> dict[str, Any]:
    passes, (ours, *peers) = int(trace.work[trace.arrival]), map(float, seconds)
    row: dict[str, Any] = {"passes": passes, "L-BFGS-B's": trace.their_passes}
    row |= {"work ratio": passes / trace.their_passes, "s": ours, "L-BFGS-B, s": peers[0]}
    row["optax.lbfgs, s"] = None if problem.bounds else peers[1]
    row["time ratio"] = ours / float(np.nanmin(peers))
    return row | {"vectors": round((_held(by_krylax) - _held(trace.both)) / problem.start.nbytes)}


def _race(problem: Smooth, rounds: int) -> dict[str, Any]:
    trace, start = _traced(problem, ftol=0.0), jnp.asarray(problem.start)
    both, goal, most = trace.both, trace.goal, trace.cut_off
    by_krylax = _by_krylax(problem, trace.values[: trace.arrival + 1])
    by_optax = None if problem.bounds else _by_optax(problem, goal, most)
    seconds = []
    for _ in range(rounds):
        clock = _by_scipy(problem, both, goal, 0.0, most)[1]
        found, ours = training.timed(by_krylax, start)
        ours = ours if both(found)[0] <= goal else np.inf
        seconds.append((ours, clock[trace.their_passes - 1], by_optax() if by_optax else np.nan))
    counts, steps = trace.result.counts, int(trace.work[-1])
    row = _row(problem, trace, by_krylax, np.median(seconds, axis=0)) | {"to the end": steps}
    proof = int(counts.gradients + counts.products) - steps
    return row | {"proof": proof, "success": bool(trace.result.success)}


def _long_race(problem: Smooth) -> dict[str, Any]:
    """Each solver runs only once, so ours is timed as a plain call with a callback."""
    trace = _traced(problem, ftol=1e-9)
    by_optax = np.nan if problem.bounds else _by_optax(problem, trace.goal, trace.cut_off)()
    seconds = trace.seconds[trace.arrival], trace.clock[trace.their_passes - 1], by_optax
    row = _row(problem, trace, _by_krylax(problem, trace.values[: trace.arrival + 1]), seconds)
    lowest = trace.values[-1]
    return row | {"their gap": float((trace.theirs.min() - lowest) / (trace.theirs[0] - lowest))}


def _table(report: Report, title: str, rows: dict[str, dict[str, Any]]) -> None:
    for name, row in rows.items():
        report.row(title, {"problem": name} | row)
    work, clock = (
        np.array([r[key] for r in rows.values()]) for key in ("work ratio", "time ratio")
    )
    mean = float(np.exp(np.log(work).mean()))
    scoreboard.score(report, title, "worst work ratio", work.max(), "≤ 1.2", work.max() <= 1.2)
    scoreboard.score(report, title, "mean work ratio", mean, "≤ 0.9", mean <= 0.9)
    scoreboard.score(report, title, "worst time ratio", clock.max(), "< 1", clock.max() < 1)


@jax.enable_x64()
def large_smooth(args: argparse.Namespace, report: Report) -> None:
    names = args.smooth or PROBLEMS
    rows = {name: _race(PROBLEMS[name](100, args.data_dir), args.runs) for name in names}
    _table(report, "10,000 unknowns", rows)


@jax.enable_x64()
def million(args: argparse.Namespace, report: Report) -> None:
    journal = Journal(report.folder / "million.json", resume=args.resume)

    def race(name: str) -> dict[str, Any]:
        return _long_race(PROBLEMS[name](_SIDE_AT_A_MILLION, args.data_dir))

    names = args.smooth or _AT_A_MILLION
    rows = {name: journal.once(name, functools.partial(race, name)) for name in names}
    _table(report, "A million unknowns", rows)
