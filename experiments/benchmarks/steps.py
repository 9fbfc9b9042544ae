"""The cost of one step: beside somax, beside its own products, to compile, and at scale."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import krylax
from experiments.benchmarks import scoreboard
from experiments.common import peers, training
from experiments.common.report import Report
from experiments.problems import networks

ORDER, DAMPING = 10, 0.1
_REPEATS = 9


def _regression(widths: tuple[int, ...], rows: int, seed: int) -> tuple[Any, Any, Any, Callable]:
    """The loss, parameters, batch and `apply` of a tanh network on 784 inputs of unequal scale."""
    first, second = training.seeds(seed, 2)
    x = jax.random.normal(first, (rows, 784)) * jnp.geomspace(3, 0.03, 784)
    model = networks.MLP((*widths, 1), jnp.tanh)
    loss = krylax.LeastSquares(
        lambda params, batch: model.apply(params, batch["x"]) - batch["y"], reduction="mean"
    )
    return loss, model.init(second, x), {"x": x, "y": jnp.sin(x[:, :1])}, model.apply


def _call(loss: Callable, optimizer: Any, params: Any, batch: Any) -> tuple:
    step = jax.jit(training.make_step(loss, optimizer))
    return step, training.make_carry(optimizer, params), batch


def somax(args: argparse.Namespace, report: Report) -> None:
    loss, params, batch, apply = _regression((128,), 500, args.seed)
    peer = peers.require("somax").sgn_mse(
        predict_fn=apply, lam0=DAMPING, tol=0.0, maxiter=ORDER, warm_start=False, stabilise_every=0
    )
    ours = functools.partial(krylax.krylov_subspace, ORDER, DAMPING)
    calls = {
        "somax": (jax.jit(peer.step), params, batch, peer.init(params), jax.random.key(0)),
        "the same step": _call(loss, ours(safeguard=False, reorthogonalize=False), params, batch),
        "with safeguard and reorthogonalization": _call(loss, ours(), params, batch),
    }
    seconds, results = training.interleaved(calls, 5 * _REPEATS)
    for name, result in results.items():
        after = loss(result[0] if name == "somax" else result[0][0], batch)
        row = {"step": name, "ms": 1e3 * seconds[name], "loss after it": after}
        report.row(f"A Gauss-Newton step of {ORDER} products", row)
    speed = seconds["somax"] / seconds["the same step"]
    scoreboard.score(report, "Gauss-Newton step", "speed against somax", speed, "> 1", speed > 1)


def overhead(args: argparse.Namespace, report: Report) -> None:
    loss, params, batch, _ = _regression((1024, 200), 1000, args.seed)

    @jax.jit
    def bare(params: Any, batch: Any, count: int) -> Any:
        product = krylax.curvature(loss, params, batch=batch)
        return jax.lax.fori_loop(0, count, lambda _, v: product(v), jax.grad(loss)(params, batch))

    subspace = functools.partial(krylax.krylov_subspace, ORDER, DAMPING)
    # Some methods are spared the backward half of their last product.
    optimizers = {
        "krylov_subspace(10)": (subspace(), 0.5),
        "krylov_subspace(10), plain CG": (subspace(reorthogonalize=False), 0.5),
        "hessian_free": (krylax.hessian_free(), 0),
        "krylov_dogleg": (krylax.krylov_dogleg(), 0),
        "adaptive_krylov": (krylax.adaptive_krylov(), 0.5),
    }
    for name, (optimizer, spared) in optimizers.items():
        step, carry, _ = _call(loss, optimizer, params, batch)
        for _ in range(3):
            carry, _ = step(carry, batch)
        count = int(krylax.info(step(carry, batch)[0][1]).products)
        calls = {n: (bare, carry[0], batch, n) for n in (count - 1, count)}
        seconds, _ = training.interleaved(calls | {"step": (step, carry, batch)}, _REPEATS)
        needed = spared * seconds[count - 1] + (1 - spared) * seconds[count]
        share = 100 * (1 - needed / seconds["step"])
        measure = f"% of a step outside its gradient and {count - spared:g} products"
        scoreboard.score(report, f"{name}, 10⁶ parameters", measure, share, "< 15", share < 15)


def compilation(args: argparse.Namespace, report: Report) -> None:
    loss, params, batch, _ = _regression((128, 128), 500, args.seed)
    optimizers = {
        "Adam": optax.adam(1e-3),
        "krylov_subspace(3)": krylax.krylov_subspace(3),
        "krylov_subspace(30)": krylax.krylov_subspace(30),
        "adaptive_krylov": krylax.adaptive_krylov(),
    }

    def seconds_for(optimizer: Any) -> float:
        step, *given = _call(loss, optimizer, params, batch)
        start = time.perf_counter()
        step.lower(*given).compile()
        return time.perf_counter() - start

    rounds = [[seconds_for(optimizer) for optimizer in optimizers.values()] for _ in range(3)]
    adam, low, high, adaptive = medians = np.median(rounds, axis=0)
    report.row("Seconds to trace and compile a step", dict(zip(optimizers, medians, strict=True)))
    work = "compile time"
    scoreboard.score(
        report, work, "order 30 over order 3", high / low, "about 1", high < 1.25 * low
    )
    for name, ours in (("krylov_subspace", low), ("adaptive_krylov", adaptive)):
        scoreboard.score(report, work, f"{name} over Adam", ours / adam, "≤ 5", ours <= 5 * adam)


def scaling(args: argparse.Namespace, report: Report) -> None:
    sizes = {"base": (128, 500), "parameters": (1280, 500), "rows": (128, 5000)}
    calls, memory = {}, {}
    for name, (width, rows) in sizes.items():
        loss, params, batch, _ = _regression((width,), rows, args.seed)
        step, *given = _call(loss, krylax.krylov_subspace(ORDER, DAMPING), params, batch)
        compiled = step.lower(*given).compile()
        calls[name], memory[name] = (
            (compiled, *given),
            compiled.memory_analysis().temp_size_in_bytes,
        )
    seconds, _ = training.interleaved(calls, _REPEATS)
    for name in ("parameters", "rows"):
        for what, cost in (("time", seconds), ("working memory", memory)):
            ratio = cost[name] / cost["base"]
            scoreboard.score(report, f"ten times the {name}", what, ratio, "about 10", ratio < 13)
