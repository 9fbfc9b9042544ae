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

Make = Callable[[Any], optax.GradientTransformation]
WIDTHS = {"small": (128, 64, 32, 16), "martens": (1000, 500, 250, 30)}
BASELINES: dict[str, tuple[Callable, tuple[float, ...]]] = {
    "Adam": (optax.adam, (1e-3, 3e-3, 1e-2, 3e-2)),
    "Nesterov": (
        functools.partial(optax.sgd, momentum=0.99, nesterov=True),
        (3e-4, 1e-3, 3e-3, 1e-2),
    ),
}
BASELINE_BATCH = 200


def _preconditioned(left: Any) -> optax.GradientTransformation:
    return krylax.hessian_free(
        preconditioner=krylax.preconditioners.kronecker(), max_iterations=10, learning_rate=left
    )


# Each with the sizes of its batch and of its curvature batch.
OURS: dict[str, tuple[Make, tuple[int, ...]]] = {
    "hessian_free": (lambda _: krylax.hessian_free(), ()),
    "kronecker": (_preconditioned, (2000, 1000)),
    "whitened_descent": (lambda left: krylax.whitened_descent(lambda _: left), (500,)),
}
_TUNING_SHARE = 1 / 8  # of the time, for each rate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    add = parser.add_argument
    add("--size", choices=WIDTHS, default="small", help="martens is 784-1000-500-250-30")
    add("--seconds", type=options.positive, default=200, help="of training for each method")
    methods = [*OURS, *BASELINES]
    add("--methods", nargs="+", choices=methods, default=methods, help="kronecker is Hessian-free")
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
    setting: _Setting, make: Make, seconds: float, size: int, curvature_size: int = 0
) -> tuple[Any, dict[str, list]]:
    """Trains for a fixed time. `make` is given the share of it that is left."""

    def step(carry: training.Carry, batch: Array, left: Array) -> training.Carry:
        keywords = {"curvature_batch": batch[:curvature_size]} if 0 < curvature_size < size else {}
        return training.make_step(setting.loss, make(left))(carry, batch, **keywords)[0]

    carry, rows = training.make_carry(make(1.0), setting.start), len(setting.images)
    passes = (training.shuffled((setting.seed, n), rows, size) for n in itertools.count())
    batches = (setting.images[chosen] for order in passes for chosen in order)
    compiled = jax.jit(step).lower(carry, setting.images[:size], np.float32(1)).compile()
    record: dict[str, list] = {"seconds": [], "passes": [], "error": []}
    spent = read = 0.0
    for limit in training.progress(np.linspace(0, seconds, 21)[1:], f"batches of {size}"):
        while spent < limit:
            left = np.float32(1 - spent / seconds)
            carry, took = training.timed(compiled, carry, next(batches), left)
            products = int(krylax.info(carry[1]).products) if curvature_size else 0
            spent, read = spent + took, read + size + products * curvature_size
        record["seconds"].append(spent)
        record["passes"].append(read / rows)
        record["error"].append(setting.error(carry[0], setting.images[:5000]))
    return carry[0], record


def _setting(args: argparse.Namespace, train: np.ndarray) -> _Setting:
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
    return _Setting(loss, start, train, error, args.seed)


def _with_cosine_decay(name: str, rate: float) -> Make:
    return lambda left: BASELINES[name][0](rate * (0.5 - 0.5 * jnp.cos(jnp.pi * left)))


def _tuned(name: str, setting: _Setting, seconds: float, report: Report) -> float:
    rates = BASELINES[name][1]
    runs = (_train(setting, _with_cosine_decay(name, r), seconds, BASELINE_BATCH) for r in rates)
    errors = [record["error"][-1] for _, record in runs]
    report.row("Rate search", {"method": name, "rates": rates, "errors": errors})
    return rates[np.argmin(np.nan_to_num(errors, nan=np.inf))]


def run(args: argparse.Namespace, report: Report) -> None:
    train, test = (part["x"] for part in mnist.load(args.data_dir))
    setting, runs = _setting(args, train), {}
    error = setting.error
    for name in args.methods:
        if name in BASELINES:
            rate = _tuned(name, setting, _TUNING_SHARE * args.seconds, report)
            make = _with_cosine_decay(name, rate)
            runs[f"{name}, rate {rate:g}"] = _train(setting, make, args.seconds, BASELINE_BATCH)
        else:
            make, sizes = OURS[name]
            if name == "hessian_free":
                sizes = args.gradient_batch, min(args.curvature_batch, args.gradient_batch)
            runs[name] = _train(setting, make, args.seconds, *(min(s, len(train)) for s in sizes))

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
