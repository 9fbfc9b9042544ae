"""What applying the inferred preconditioner adds to a step of SGD, on the CIFAR-10 networks."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from experiments.benchmarks import scoreboard
from experiments.common import training
from experiments.common.report import Report
from experiments.papers import cifar10
from experiments.problems import networks

_BATCH_SIZE, _NEVER_ESTIMATES = 32, 10**9
_TARGETS = {"mlp": 2.0, "cnn": 1.15}
_STEPS_IN_A_TURN, _TURNS = 10, 40


def _turns(model: str, method: str, seed: int) -> tuple[Callable[[], Any], float]:
    """A function that takes the next few steps, and their working memory in MiB."""
    init, apply = cifar10.network(model)
    loss = networks.classifier(apply, regularizer=networks.weight_decay(cifar10.L2))
    optimizer = cifar10.optimizer_for(method, 0.001, _NEVER_ESTIMATES, "scatter")
    key = jax.random.key(seed)
    images = jax.random.bits(key, (_BATCH_SIZE, 32, 32, 3), jnp.uint8)
    batch = {"x": images, "y": jnp.arange(_BATCH_SIZE) % 10}
    carry = training.make_carry(optimizer, init(key))
    step = jax.jit(training.make_step(loss, optimizer), donate_argnums=0)
    compiled: Any = step.lower(carry, batch).compile()

    def turn() -> Any:
        nonlocal carry
        for _ in range(_STEPS_IN_A_TURN):
            carry, value = jax.block_until_ready(compiled(carry, batch))
        return value

    return turn, compiled.memory_analysis().temp_size_in_bytes / 2**20


def against_sgd(args: argparse.Namespace, report: Report) -> None:
    for model, target in _TARGETS.items():
        made = {method: _turns(model, method, args.seed) for method in cifar10.LABELS}
        seconds, _ = training.interleaved({m: (turn,) for m, (turn, _) in made.items()}, _TURNS)
        for method, (_, memory) in made.items():
            row = {"network": model, "method": method, "working memory, MiB": memory}
            row["ms"] = 1e3 * seconds[method] / _STEPS_IN_A_TURN
            report.row("A step between estimations", row)
        ratio = seconds["preconditioned_sgd"] / seconds["sgd"]
        scoreboard.score(report, model, "step over SGD's", ratio, f"≤ {target}", ratio <= target)
