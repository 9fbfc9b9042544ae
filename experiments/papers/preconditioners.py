"""The products that the Krylov methods need with each preconditioner, on real convex problems."""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import krylax
from experiments.common import options, plots, training
from experiments.common.report import Report
from experiments.problems import convex
from krylax import preconditioners

METHODS = ("krylov_dogleg", "hessian_free")
TOLERANCE = 1e-8  # of the first excess loss


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    parser.add_argument("--steps", type=options.count, default=100, help="the most for a method")


def _descend(problem: convex.Convex, optimizer: Callable, steps: int) -> tuple[list, list]:
    """The products spent and the relative excess loss, before each step."""
    data, step = jax.device_put(problem.train), jax.jit(training.make_step(problem.loss, optimizer))
    loss = jax.jit(problem.loss)
    carry = training.make_carry(optimizer, jnp.zeros_like(problem.solution))
    lowest = loss(problem.solution, data)
    first = loss(carry[0], data) - lowest
    products, excess = [0], [1.0]
    while excess[-1] > TOLERANCE and len(excess) <= steps:
        carry, _ = step(carry, data)
        products.append(products[-1] + int(krylax.info(carry[1]).products))
        excess.append(float((loss(carry[0], data) - lowest) / first))
    return products, excess


@jax.enable_x64()
def run(args: argparse.Namespace, report: Report) -> None:
    problems = {
        "SARCOS, raw units": convex.regression(args.data_dir, False, raw=True),
        "SARCOS, standardized": convex.regression(args.data_dir, False),
        "SARCOS, stretched": convex.regression(args.data_dir, True),
        "MNIST 3 against 5": convex.logistic(args.data_dir),
    }
    choices = {
        "none": None,
        "martens()": preconditioners.martens(),
        "diagonal()": preconditioners.diagonal(seed=args.seed),
        "nystrom()": preconditioners.nystrom(seed=args.seed),
        "nystrom(rank=100, refresh_every=100)": preconditioners.nystrom(
            rank=100, refresh_every=100, seed=args.seed
        ),
    }
    figure, panels = plots.panels(len(problems), len(METHODS), sharey=True)
    for number, method in enumerate(METHODS):
        own_panels = panels[number * len(problems) :][: len(problems)]
        for label, preconditioner in training.progress(choices.items(), method):
            row: dict = {"optimizer": method, "preconditioner": label}
            for (title, problem), axes in zip(problems.items(), own_panels, strict=True):
                optimizer = getattr(krylax, method)(preconditioner=preconditioner)
                products, excess = _descend(problem, optimizer, args.steps)
                row[title] = products[-1] if excess[-1] <= TOLERANCE else np.inf
                axes.plot(products, np.maximum(excess, TOLERANCE / 10), label=label)
                heading = f"{method}: {title}"
                plots.finish(axes, "products", "relative excess loss", log="y", title=heading)
            report.row(f"Products to {TOLERANCE:g} of the first excess loss, set-up included", row)
    report.save(figure)
