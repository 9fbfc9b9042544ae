"""The share of seeds that solve parity, as published and with remedies for stuck runs."""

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
from experiments.common import options, plots, training
from experiments.common.report import Report
from experiments.papers.parity import METHODS, RADIUS
from experiments.papers.parity_moves import move_a_unit
from experiments.problems import networks
from experiments.problems.parity import DECIDED, Parity

_MARGIN = 1.5  # before the last tanh
_RIDGE, _HALF_LIFE, _PAST_PLATEAU = 1e-5, 100, 150  # the last two in epochs
_BIAS_SPREAD = 2.0
_FIRST_MOVE, _BETWEEN_MOVES = 300, 60  # in epochs


def _published_loss(problem: Parity, epoch: Array) -> Callable:
    return problem.loss


def _hinge(problem: Parity, epoch: Array) -> Callable:
    """It ignores patterns beyond the margin, and keeps its slope on those that are far wrong."""
    return krylax.LeastSquares(
        lambda params, batch: jax.nn.relu(_MARGIN - batch["y"] * problem.drive(params, batch)),
        reduction="mean",
    )


def _fading_ridge(problem: Parity, epoch: Array) -> Callable:
    """From the first epoch on, a ridge would outweigh the plateau's slope and zero the weights."""
    age = epoch - _PAST_PLATEAU
    weight = jnp.where(age >= 0, _RIDGE * 0.5 ** (age / _HALF_LIFE), 0)
    squares = networks.weight_decay(1.0)
    return krylax.LeastSquares(
        problem.residuals, reduction="mean", regularizer=lambda params: weight * squares(params)
    )


class Variant(NamedTuple):
    make: Callable[[], optax.GradientTransformation] = lambda: METHODS["iterative"].make(1.0)
    loss: Callable[[Parity, Array], Callable] = _published_loss
    spreads_biases: bool = False
    moves_units: bool = False


VARIANTS = {
    "published": Variant(),
    "negative-curvature": Variant(lambda: krylax.krylov_dogleg(curvature="hessian", **RADIUS)),
    "ridge": Variant(loss=_fading_ridge),
    "hinge": Variant(loss=_hinge),
    "kronecker": Variant(
        lambda: krylax.krylov_dogleg(
            preconditioner=krylax.preconditioners.kronecker(), max_iterations=10
        )
    ),
    "spread-biases": Variant(spreads_biases=True),
    "moved-units": Variant(moves_units=True),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--bits", type=int, choices=range(2, 17), default=14, metavar="N", help="the paper has 14")
    add("--epochs", type=options.count, default=1034, help="by default, those that the paper took")
    add("--runs", type=options.count, default=20, help="seeds")
    add("--at-once", type=options.count, default=2, help="seeds under one vmap; raise it on a GPU")
    add("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS), help="of the method")
    dtypes = ["float32", "float64"]
    add("--dtypes", nargs="+", choices=dtypes, default=dtypes, help="of the network and its data")


def _wrong_patterns(problem: Parity, variant: Variant, epochs: int, seed: Array) -> Array:
    """After each epoch of one run."""
    params, optimizer = problem.init(jax.random.key(seed)), variant.make()
    if variant.spreads_biases:
        hidden = params["params"]["Dense_0"]
        places = jnp.linspace(-1, 1, len(hidden["bias"]), dtype=hidden["bias"].dtype)
        hidden["bias"] = _BIAS_SPREAD * places

    def epoch(carry: training.Carry, number: Array) -> tuple[Any, Array]:
        step = training.make_step(variant.loss(problem, number), optimizer)
        carry, _ = step(carry, problem.data)
        return carry, problem.score(carry[0], problem.data)[1]

    def train(params: Any, count: int) -> tuple[Any, Array]:
        carry, wrong = jax.lax.scan(
            epoch, training.make_carry(optimizer, params), jnp.arange(count)
        )
        return carry[0], wrong

    if not variant.moves_units or epochs <= _FIRST_MOVE:
        return train(params, epochs)[1]

    def try_a_move(best: tuple[Any, Array], key: Array) -> tuple[Any, Array]:
        """A move that leaves more patterns wrong is undone."""
        moved, wrong = train(move_a_unit(problem, best[0], problem.data, key), _BETWEEN_MOVES)
        return optax.tree.where(wrong[-1] <= best[1], (moved, wrong[-1]), best), wrong

    params, early = train(params, _FIRST_MOVE)
    keys = jax.random.split(jax.random.key(seed), -((_FIRST_MOVE - epochs) // _BETWEEN_MOVES))
    _, later = jax.lax.scan(try_a_move, (params, early[-1]), keys)
    return jnp.append(early, later)[:epochs]


def _sweep(args: argparse.Namespace, variant: Variant, dtype: str) -> np.ndarray:
    with jax.enable_x64(dtype == "float64"):
        problem = Parity(args.bits, dtype=dtype)
        one = functools.partial(_wrong_patterns, problem, variant, args.epochs)
        # Under `vmap` every solve waits for the longest, so on CPU small groups are faster.
        groups = jax.jit(lambda seeds: jax.lax.map(one, seeds, batch_size=args.at_once))
        return np.asarray(groups(args.seed + jnp.arange(args.runs)))


def run(args: argparse.Namespace, report: Report) -> None:
    figure, (axes,) = plots.panels(1)
    for dtype in args.dtypes:
        for name in training.progress(args.variants, dtype):
            label = f"{name}, {dtype}"
            report.figures[label] = wrong = _sweep(args, VARIANTS[name], dtype)
            fewest = wrong.min(axis=1)
            row = {"variant": label, "solved": int(np.sum(fewest == 0)), "of": args.runs}
            row |= {"median": float(np.median(fewest)), "by seed": fewest}
            report.row(f"Fewest patterns not beyond ±{DECIDED}", row)
            plots.curve(axes, np.arange(args.epochs) + 1, np.median(wrong, axis=0), label)
    plots.finish(axes, "epoch", "wrong patterns, median", log="y")
    report.save(figure)
