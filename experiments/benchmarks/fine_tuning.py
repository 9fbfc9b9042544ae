"""Fine-tuning distilgpt2 on Shakespeare for a few steps: all its weights, or low-rank adapters."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import optax

import krylax
from experiments.benchmarks import clock
from experiments.common import training
from experiments.common.journal import Journal
from experiments.common.report import Report
from experiments.data import shakespeare
from experiments.problems import gpt2, networks, tasks

_STEPS, _BATCH_SIZE, _LENGTH, _HELD_OUT = 60, 2, 64, 32
_FIRST_RATES = {"adapters": 8e-3, "all weights": 2e-4}
PARTS = tuple(_FIRST_RATES)


def _race(args: argparse.Namespace, report: Report, part: str, run: Callable[..., float]) -> None:
    """A run on all the weights takes minutes, so each result is saved for `--resume`."""
    path = report.folder / f"fine-tuning-{part.replace(' ', '-')}-{args.seed}.json"
    journal = Journal(path, resume=args.resume)

    def record(method: str, *setting: Any) -> float:
        loss = journal.once(method, lambda: run(*setting))
        row = {"trained": part, "method": method, "held-out loss": f"{loss:.3f}"}
        report.row("Fine-tuning", row)
        return loss

    first = clock.Setting(_BATCH_SIZE, _FIRST_RATES[part])
    clock.search_rate(lambda s: record(f"Adam, {s.rate:g}", optax.adam, s.rate, False), first)
    record("whitened_descent", krylax.whitened_descent, 1.0, False)
    record("whitened_descent, given the loss", krylax.whitened_descent, 1.0, True)


def fine_tuning(args: argparse.Namespace, report: Report) -> None:
    weights, tokenize = gpt2.load()
    train, test = shakespeare.split(tokenize(shakespeare.text(args.data_dir)))
    batches = tasks.windows(train, _LENGTH, _STEPS * _BATCH_SIZE)
    held_out = tasks.windows(test, _LENGTH, _HELD_OUT)

    def loss_beside(frozen: gpt2.Weights) -> Callable:
        return networks.classifier(lambda params, tokens: gpt2.logits(frozen | params, tokens))

    @functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
    def step(
        make: Callable, with_loss: bool, carry: Any, frozen: Any, batch: Any, peak: Any
    ) -> Any:
        optimizer = make(optax.linear_schedule(peak, 0.0, _STEPS))
        return training.make_step(loss_beside(frozen), optimizer, with_loss)(carry, batch)[0]

    measure = jax.jit(lambda frozen, params: loss_beside(frozen)(params, held_out))

    def run(frozen: Any, start: Any, make: Callable, peak: float, with_loss: bool) -> float:
        carry = training.make_carry(make(lambda _: peak), jax.tree.map(jax.numpy.copy, start))
        for first in training.progress(range(0, _STEPS * _BATCH_SIZE, _BATCH_SIZE), "steps"):
            batch = training.take(batches, slice(first, first + _BATCH_SIZE))
            carry = jax.block_until_ready(step(make, with_loss, carry, frozen, batch, peak))
        return float(measure(frozen, carry[0]))

    report.row(
        "Fine-tuning", {"trained": "nothing", "held-out loss": f"{measure({}, weights):.3f}"}
    )
    adapters = gpt2.new_adapters(weights, jax.random.key(args.seed))
    splits = {"adapters": (weights, adapters), "all weights": ({}, weights)}
    for part in args.fine_tune:
        _race(args, report, part, functools.partial(run, *splits[part]))
