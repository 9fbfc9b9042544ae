"""Physics-informed networks on standard equations, with points that are drawn anew."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import krylax
from experiments.benchmarks import clock, race, scoreboard
from experiments.common import training
from experiments.common.report import Report
from experiments.problems.physics import EQUATIONS, Equation

OURS = "levenberg_marquardt"
_SECONDS, _LOOKS = 900, 30
_SETTLING = 0.2  # of the time
_TRIAL_SHARE = 0.05  # of the time, for each setting that a peer tries


class Stage(NamedTuple):
    make: Callable[[Any], optax.GradientTransformation]  # from the rate, which decays linearly
    period: int  # steps on one set of points
    until: float = 1.0  # the share of the time
    restarts: bool = False  # at each new set of points


class Setting(NamedTuple):
    rate: float
    period: int  # replaces that of the last stage
    edge_weight: float


def _settling(left: Array) -> optax.GradientTransformation:
    """Ever shorter steps at the end average over several sets of points."""
    return krylax.levenberg_marquardt(learning_rate=jnp.minimum(left / _SETTLING, 1) ** 2)


def _lbfgs(_: Any) -> optax.GradientTransformation:
    return optax.lbfgs(memory_size=50)


METHODS = {
    OURS: [Stage(_settling, 1)],
    "whitened_descent": [Stage(krylax.whitened_descent, 20)],
    "Adam, then L-BFGS": [Stage(optax.adam, 20, 0.2), Stage(_lbfgs, 500, restarts=True)],
    "Muon": [Stage(clock.METHODS["Muon"].make, 20)],
}
# The tuned peers, each with the periods that it tries.
_PEERS = {"Adam, then L-BFGS": (100, 500, 2500), "Muon": (2, 20, 200)}
_RATES, _EDGE_WEIGHTS = (1e-3, 3e-3, 1e-2), (1.0, 100.0)


@functools.cache
def _compiled(equation: Equation, stage: Stage) -> tuple[Callable, Callable, Callable]:
    def step(carry: training.Carry, points: Any, rate: Array) -> training.Carry:
        make = race.lbfgs_step if stage.restarts else training.make_step
        return make(equation.loss(), stage.make(rate))(carry, points)[0]

    start = jax.jit(functools.partial(training.make_carry, stage.make(1.0)))
    key, params = jax.random.key(0), equation.init(jax.random.key(0))
    draw = jax.jit(equation.points).lower(key, params).compile()
    # L-BFGS's first state has weak types, which its steps turn into strong ones.
    strong = jax.jit(lambda params: jax.tree.map(lambda x: x.astype(x.dtype), start(params)))
    given = (strong(params), draw(key, params), jnp.zeros(()))
    return strong, draw, jax.jit(step).lower(*given).compile()


def train(
    equation: Equation, stages: list[Stage], setting: Setting, seed: int, seconds: float
) -> race.Curve:
    equation = equation._replace(edge_weight=setting.edge_weight)
    key, error = jax.random.key(seed), jax.jit(equation.error)
    params, spent, steps = equation.init(key), 0.0, 0
    seen = [(0.0, float(error(params)))]
    for stage in stages:
        start, draw, step = _compiled(equation, stage)
        carry, first = start(params), steps
        period = setting.period if stage.until == 1 else stage.period
        while (left := 1 - spent / (stage.until * seconds)) > 0:
            if (steps - first) % period == 0:
                points, took = training.timed(draw, jax.random.fold_in(key, steps), params)
                carry, spent = start(params) if stage.restarts else carry, spent + took
            rate = jnp.asarray(setting.rate * left, float)
            carry, took = training.timed(step, carry, points, rate)
            params, spent, steps = carry[0], spent + took, steps + 1
            if spent >= len(seen) * seconds / _LOOKS:
                seen.append((spent, float(error(params))))
    return race.Curve(*np.array([*seen, (spent, float(error(params)))]).T)


def _tuned(equation: Equation, method: str, seed: int, seconds: float) -> Setting:
    """A peer searches for its rate, then its period, then its weight. The others search nothing."""
    best = Setting(1.0, METHODS[method][-1].period, equation.edge_weight)
    if method not in _PEERS:
        return best

    @functools.cache
    def error(setting: Setting) -> float:
        trial = train(equation, METHODS[method], setting, seed, _TRIAL_SHARE * seconds)
        return np.nan_to_num(trial.values[-1], nan=np.inf)

    best = min((best._replace(rate=rate) for rate in _RATES), key=error)
    best = min((best._replace(period=period) for period in _PEERS[method]), key=error)
    return min(best, *(best._replace(edge_weight=weight) for weight in _EDGE_WEIGHTS), key=error)


def physics_informed(args: argparse.Namespace, report: Report) -> None:
    seconds = _SECONDS * args.time_scale
    races: dict[str, dict[str, list[race.Curve]]] = {}
    with jax.enable_x64(not args.float32):
        for name in args.equations:
            races[name] = curves = {}
            for method in args.physics_methods:
                equation, stages = EQUATIONS[name], METHODS[method]
                setting = _tuned(equation, method, args.seed, seconds)
                seeds = args.seeds if method == OURS else args.seeds[: args.side_runs]
                curves[method] = [train(equation, stages, setting, s, seconds) for s in seeds]
                errors = [curve.values[-1] for curve in curves[method]]
                row = {"equation": name, "method": method, **setting._asdict(), "by seed": errors}
                report.row(f"Relative error after {seconds:g} s", row)
            ends = {
                m: np.median([curve.values[-1] for curve in runs]) for m, runs in curves.items()
            }
            if OURS in ends and (peers := [ends[m] for m in _PEERS if m in ends]):
                gain = min(peers) / ends[OURS]
                scoreboard.score(
                    report, name, "best peer's error over ours", gain, "≥ 100", gain >= 100
                )
    _compiled.cache_clear()
    scoreboard.draw(report, "physics", races, "relative error")
