"""krylax's defaults against tuned peers, on the clock. Run nothing beside it."""

import argparse

import jax

from experiments.benchmarks import fits, full_batch, steps, stochastic
from experiments.common import options, peers, training
from experiments.common.report import Report

ROWS = {
    "streams": stochastic.streams,
    "mnist": stochastic.mnist,
    "physics": full_batch.physics_informed,
    "regression": full_batch.regression,
    "large-fit": fits.large_fit,
    "small-fits": fits.small_fits,
    "somax": steps.somax,
    "overhead": steps.overhead,
    "compilation": steps.compilation,
    "scaling": steps.scaling,
}
_NEEDS = {"large-fit": "optimistix", "small-fits": "optimistix", "somax": "somax"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    add = parser.add_argument
    add("--rows", nargs="+", choices=ROWS, default=list(ROWS), help="of the table")
    add("--runs", type=options.count, default=5, help="seeds in a race")
    add("--time-scale", type=options.positive, default=1.0, help="multiplies every time limit")


def run(args: argparse.Namespace, report: Report) -> None:
    args.seeds = range(args.seed, args.seed + args.runs)
    for name in set(args.rows) & set(_NEEDS):
        peers.require(_NEEDS[name])
    for name in training.progress(args.rows, "benchmark"):
        ROWS[name](args, report)
        jax.clear_caches()
    report.tables["Summary"] = report.tables.pop("Summary")  # printed last
