"""A 784-128-10 network on MNIST: `adaptive_krylov()` with no arguments, beside tuned Adam."""

import argparse

import jax.numpy as jnp
import numpy as np

import krylax
from experiments.common import epochs, options, plots, training
from experiments.common.report import Report
from experiments.data import mnist
from experiments.problems import networks

MODEL = networks.MLP((128, 10))
ADAM_RATES = (0.003, 0.01, 0.02, 0.04)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    parser.add_argument("--epochs", type=options.count, default=2, help="passes over the data")
    parser.add_argument("--batch-size", type=options.count, default=500, help="rows a step")
    parser.add_argument("--runs", type=options.count, default=3, help="swept with vmap")


def run(args: argparse.Namespace, report: Report) -> None:
    train, test = mnist.load(args.data_dir)
    per_epoch = max(1, len(train["y"]) // args.batch_size)
    total = args.epochs * per_epoch
    steps = np.unique(np.linspace(0, total, 13).round().astype(int))[1:]
    methods = {
        "adaptive_krylov": (lambda _: krylax.adaptive_krylov(), (1.0,)),
        "Adam": (lambda rate: training.cosine_adam(rate, total), ADAM_RATES),
    }
    figure, (by_epoch, by_time) = plots.panels(2, sharey=True)
    for name, (make_optimizer, rates) in methods.items():
        errors, seconds = epochs.run(
            networks.classifier(MODEL.apply),
            lambda key: MODEL.init(key, jnp.zeros((1, 784))),
            train,
            lambda params: 100 * (1 - networks.accuracy(MODEL.apply(params, test["x"]), test)),
            make_optimizer,
            rates=rates,
            seeds=range(args.seed, args.seed + args.runs),
            batch_size=args.batch_size,
            steps=steps,
            label=name,
        )
        best = epochs.best_rate(errors)
        label = name if len(rates) == 1 else f"{name}, best of {len(rates)} rates ({rates[best]})"
        accuracy = 100 - errors[best]
        plots.curve(by_epoch, steps / per_epoch, np.median(accuracy, axis=0), label)
        plots.curve(by_time, seconds, np.median(accuracy, axis=0), label)
        report.figures[name] = {"steps": steps, "accuracy": accuracy, "seconds": seconds}
        by_seed = [f"{value:.2f}" for value in accuracy[:, -1]]
        row = {"method": label, "accuracy by seed, %": by_seed, "seconds a run": seconds[-1]}
        report.row(f"MNIST test set after {args.epochs} epochs", row)
    plots.finish(by_epoch, "epochs", "median test accuracy, %")
    plots.finish(by_time, "seconds a run", "", legend=False)
    report.save(figure)
