"""Martens's deep autoencoder on MNIST: Hessian-free beside tuned Adam and Nesterov momentum."""

import argparse
import functools
import itertools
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
from experiments.data import mnist
from experiments.problems import networks
from experiments.problems.architectures import Autoencoder

WIDTHS = {"small": (128, 64, 32, 16), "martens": (1000, 500, 250, 30)}
BASELINES: dict[str, tuple[Callable, tuple[float, ...]]] = {
    "Adam": (optax.adam, (1e-3, 3e-3, 1e-2, 3e-2)),
    "Nesterov": (
        functools.partial(optax.sgd, momentum=0.99, nesterov=True),
        (3e-4, 1e-3, 3e-3, 1e-2),
    ),
}
BASELINE_BATCH = 200
_TUNING_SHARE = 1 / 8  # of the time, for each rate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    add = parser.add_argument
    add("--size", choices=WIDTHS, default="small", help="martens is 784-1000-500-250-30")
    add("--seconds", type=options.positive, default=200, help="of training for each method")
    add("--weight-decay", type=float, default=2e-5, help="Martens reports 2e-5 and 0")
    add("--gradient-batch", type=options.count, default=5000, help="of hessian_free")
    add("--curvature-batch", type=options.count, default=1000, help="of hessian_free")


class _Setting(NamedTuple):
    loss: krylax.Composite
    start: Any
    images: np.ndarray
    error: Callable[[Any, np.ndarray], float]
    seed: int


def _train(
    setting: _Setting, optimizer: Any, seconds: float, size: int, curvature_size: int = 0
) -> tuple[Any, dict[str, list]]:
    """Trains for a fixed time. Without a curvature batch, the rate decays by a cosine over it."""

    def step(carry: training.Carry, batch: Array, decay: Array) -> training.Carry:
        if curvature_size:
            learn = training.make_step(setting.loss, optimizer)
            return learn(carry, batch, curvature_batch=batch[:curvature_size])[0]
        updates, state = optimizer.update(jax.grad(setting.loss)(carry[0], batch), carry[1])
        return optax.apply_updates(carry[0], optax.tree.scale(decay, updates)), state

    carry, rows = training.make_carry(optimizer, setting.start), len(setting.images)
    passes = (training.shuffled((setting.seed, n), rows, size) for n in itertools.count())
    batches = (setting.images[chosen] for order in passes for chosen in order)
    compiled = jax.jit(step).lower(carry, setting.images[:size], np.float32(1)).compile()
    record: dict[str, list] = {"seconds": [], "passes": [], "error": []}
    spent = read = 0.0
    for limit in training.progress(np.linspace(0, seconds, 21)[1:], f"batches of {size}"):
        while spent < limit:
            decay = np.float32(0.5 + 0.5 * np.cos(np.pi * spent / seconds))
            carry, took = training.timed(compiled, carry, next(batches), decay)
            products = int(krylax.info(carry[1]).products) if curvature_size else 0
            spent, read = spent + took, read + size + products * curvature_size
        record["seconds"].append(spent)
        record["passes"].append(read / rows)
        record["error"].append(setting.error(carry[0], setting.images[:5000]))
    return carry[0], record


def run(args: argparse.Namespace, report: Report) -> None:
    train, test = (part["x"] for part in mnist.load(args.data_dir))
    model = Autoencoder(WIDTHS[args.size])
    loss = krylax.Composite(
        model.apply,
        lambda logits, images: optax.sigmoid_binary_cross_entropy(logits, images).sum(-1),
        regularizer=networks.weight_decay(args.weight_decay),
    )

    @jax.jit
    def squared_error(params: Any, images: Array) -> Array:
        return jnp.sum((jax.nn.sigmoid(jnp.asarray(model.apply(params, images))) - images) ** 2)

    def error(params: Any, images: np.ndarray) -> float:
        parts = np.array_split(images, max(1, len(images) // 5000))
        return sum(float(squared_error(params, part)) for part in parts) / len(images)

    start = model.init(jax.random.key(args.seed), train[:1])
    setting = _Setting(loss, start, train, error, args.seed)
    sizes = (args.gradient_batch, min(args.curvature_batch, args.gradient_batch))
    runs = {"hessian_free": _train(setting, krylax.hessian_free(), args.seconds, *sizes)}
    for name, (make, rates) in BASELINES.items():
        short = _TUNING_SHARE * args.seconds
        tried = [_train(setting, make(r), short, BASELINE_BATCH)[1]["error"][-1] for r in rates]
        rate = rates[np.argmin(np.nan_to_num(tried, nan=np.inf))]
        report.row("Rate search", {"method": name, "rates": rates, "errors": tried})
        runs[f"{name}, rate {rate:g}"] = _train(setting, make(rate), args.seconds, BASELINE_BATCH)

    figure, panels = plots.panels(2, sharey=True)
    for label, (params, record) in runs.items():
        report.figures[label] = record
        for axes, key in zip(panels, ("seconds", "passes"), strict=True):
            plots.curve(axes, record[key], record["error"], label)
        errors = {"training": error(params, train), "test": error(params, test)}
        row = {"method": label, **errors, "passes": record["passes"][-1]}
        report.row(f"Squared error an image after {args.seconds:g} seconds", row)
    plots.finish(panels[0], "seconds", "squared error an image, 5,000 training images", log="y")
    plots.finish(panels[1], "passes over the data, products included", "", log="y", legend=False)
    report.save(figure)
