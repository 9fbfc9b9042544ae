"""The spectra of the four-regions network's Hessian and Gauss-Newton matrix, after training."""

import argparse

import jax.numpy as jnp
import numpy as np

import krylax
from experiments.common import options, plots, training
from experiments.common.report import Report
from experiments.problems.streams import FOUR_REGIONS
from krylax import diagnostics


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=options.count, default=20, help="of training beforehand")


def run(args: argparse.Namespace, report: Report) -> None:
    first, second = training.seeds(args.seed, 2)
    loss, batch = FOUR_REGIONS.loss(), FOUR_REGIONS.sample(first, 1000)
    start, optimizer = FOUR_REGIONS.init(second), krylax.adaptive_krylov()
    params = krylax.minimize(loss, start, optimizer, max_steps=args.steps, batch=batch).params
    figure, panels = plots.panels(2, sharey=True)
    for kind, axes in zip(("hessian", "gauss_newton"), panels, strict=True):
        where = {"batch": batch, "curvature": kind, "seed": args.seed}
        density = diagnostics.spectral_density(loss, params, **where)
        top = diagnostics.top_eigenpairs(loss, params, 3, **where).values
        trace = diagnostics.trace(loss, params, **where)
        grid = jnp.linspace(-0.1 * top[0], 1.1 * top[0], 600)
        axes.plot(grid, density.smoothed(grid, float(top[0]) / 200), "k", label="density")
        axes.plot(top, np.full(3, 2e-4), "r^", label="top eigenvalues")
        plots.finish(axes, "eigenvalue", "density", log="y", ylim=(1e-4, 1e2), title=kind)
        row = {"curvature": kind, "top eigenvalues": top, "lowest node": density.nodes.min()}
        report.row("Spectrum", {**row, "trace": trace.value, "its error": trace.standard_error})
    report.save(figure)
