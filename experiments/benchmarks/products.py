"""What one more curvature product costs, in gradients, inside the solver's loop."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import krylax
from experiments.common import options, training
from experiments.common.report import Report
from experiments.problems import networks

MODELS = {
    "MLP 784-128-10, batch 500": (networks.MLP((128, 10)), (500, 784)),
    "CNN 16-32 on 28 by 28, batch 64": (
        networks.CNN(((16, 3, "SAME"), (32, 3, "SAME")), (10,)),
        (64, 28, 28, 1),
    ),
}
ORDERS = (2, 10)
_SCANNED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--repeats", type=options.count, default=15, help="of each timing")


def _step(loss: Callable, order: int, scanned: bool) -> Callable:
    """`(params, batches) -> (params, products)`, for the first batch or a scan over all."""
    optimizer = krylax.krylov_subspace(order, 1e-2)

    def one(params: Any, batch: Any) -> tuple:
        carry = training.make_carry(optimizer, params)
        (params, state), _ = training.make_step(loss, optimizer)(carry, batch)
        return params, krylax.info(state).products

    if scanned:
        return lambda params, batches: jax.lax.scan(one, params, batches)
    return lambda params, batches: one(params, training.take(batches, 0))


def run(args: argparse.Namespace, report: Report) -> None:
    first, second, third = training.seeds(args.seed, 3)
    for title, (model, shape) in MODELS.items():
        x = jax.random.normal(first, (_SCANNED, *shape))
        batches = {"x": x, "y": jax.random.randint(second, x.shape[:2], 0, 10)}
        params, loss = model.init(third, x[0]), networks.classifier(model.apply)
        calls = {(m, s): (_step(loss, m, s), batches) for m in ORDERS for s in (False, True)}
        calls[0, False] = (jax.grad(loss), training.take(batches, 0))
        seconds, results = training.interleaved(
            {key: (jax.jit(f), params, given) for key, (f, given) in calls.items()}, args.repeats
        )
        row = {"model": title, "gradient, ms": 1e3 * seconds[0, False]}
        for column, scanned in (("in the solver's loop", False), ("step inside scan", True)):
            low, high = ((order, scanned) for order in ORDERS)
            more = jnp.sum(results[high][1] - results[low][1])
            row[column] = np.float64((seconds[high] - seconds[low]) / more / seconds[0, False])
        report.row("One more Gauss-Newton product, in gradients", row)
