"""The 27 NIST regressions from both starts, in float64, beside scipy and optimistix."""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import krylax
from experiments.common import options, peers, plots, training
from experiments.common.report import Report
from experiments.data import nist as nist_data
from experiments.problems import nist

Solver = Callable[[Callable], Callable[[np.ndarray], Any]]  # residuals -> (start -> parameters)
TIGHT: dict[str, Any] = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 5000}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data(parser)
    add = parser.add_argument
    add("--problems", nargs="+", choices=nist.MODELS, metavar="NAME", help="by default all")
    add("--no-optimistix", action="store_true", help="leave out the peer that needs an extra")


def _ours(optimizer: Any, residuals: Callable) -> Callable:
    loss = krylax.LeastSquares(residuals)
    return jax.jit(lambda start: krylax.minimize(loss, start, optimizer).params)


def _least_squares(residuals: Callable, **settings: Any) -> Callable:
    function, jacobian = (peers.on_host(f) for f in (residuals, jax.jacfwd(residuals)))
    return lambda start: scipy.optimize.least_squares(function, start, jacobian, **settings).x


def _trust_ncg(residuals: Callable) -> Callable:
    loss = krylax.LeastSquares(residuals)
    product = peers.on_host(lambda b, v: krylax.curvature(loss, b)(v))
    solve = functools.partial(scipy.optimize.minimize, peers.on_host(loss), method="trust-ncg")
    gradient, limits = peers.on_host(jax.grad(loss)), {"gtol": 1e-15, "maxiter": 5000}
    return lambda start: solve(start, jac=gradient, hessp=product, options=limits).x


def _optimistix(residuals: Callable, matrix_free: bool) -> Callable:
    optx, settings = peers.require("optimistix"), {}
    if matrix_free:
        lineax = peers.require("lineax")
        settings["linear_solver"] = lineax.Normal(lineax.CG(rtol=1e-12, atol=1e-12))
    solver = optx.LevenbergMarquardt(rtol=1e-12, atol=1e-12, **settings)
    solve = functools.partial(optx.least_squares, max_steps=5000, throw=False)
    return jax.jit(lambda start: solve(lambda b, _: residuals(b), solver, start).value)


SOLVERS: dict[str, Solver] = {
    "krylax.minimize": functools.partial(_ours, None),
    "krylov_dogleg (matrix-free)": functools.partial(_ours, krylax.krylov_dogleg()),
    "scipy trf, as shipped": _least_squares,
    "scipy trf, tolerances 1e-15": functools.partial(_least_squares, **TIGHT),
    "scipy trf with lsmr, 1e-15": functools.partial(_least_squares, tr_solver="lsmr", **TIGHT),
    "scipy trust-ncg (matrix-free)": _trust_ncg,
    "optimistix LM": functools.partial(_optimistix, matrix_free=False),
    "optimistix LM with CG (matrix-free)": functools.partial(_optimistix, matrix_free=True),
}


def _digits(solve: Callable, start: np.ndarray, data: nist_data.Dataset) -> float:
    with warnings.catch_warnings(action="ignore"):
        try:
            return nist.digits(solve(start), data)
        except (ValueError, np.linalg.LinAlgError):  # scipy gives up on an overflow
            return 0.0


@jax.enable_x64()
def run(args: argparse.Namespace, report: Report) -> None:
    datasets = nist_data.load(args.problems or list(nist.MODELS), args.data_dir)
    solvers = {k: v for k, v in SOLVERS.items() if not (args.no_optimistix and "optimistix" in k)}
    if not args.no_optimistix:
        peers.require("optimistix")
    figure, (axes,) = plots.panels()
    for label, solver in solvers.items():
        digits: dict[str, float] = {}
        for name, data in training.progress(datasets.items(), label):
            solve = solver(nist.residuals(name, data))
            digits |= {f"{name}/{i + 1}": _digits(solve, data.starts[i], data) for i in range(2)}
        jax.clear_caches()
        failed = [name for name, found in digits.items() if found < nist.SOLVED_DIGITS]
        report.figures[label] = digits
        row = {"solver": label, f"solved of {len(digits)}": len(digits) - len(failed)}
        row |= {"median digits": np.median(list(digits.values())), "failed": failed or None}
        report.row("NIST", row)
        needed = np.linspace(0, 10.5, 106)
        solved = np.sum(np.array(list(digits.values()))[:, None] >= needed[None, :], axis=0)
        if "kryl" in label:
            plots.curve(axes, needed, solved, label, linewidth=2.5)
        else:
            axes.plot(needed, solved, "--", label=label)
    plots.finish(axes, "certified digits in every parameter", "runs that reach them")
    report.save(figure)
