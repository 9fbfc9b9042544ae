"""Parity with many bits: the published optimizer on subsets that favour the wrong patterns.

This is our own remedy, not the paper's. A rare wrong pattern weighs far more in such a subset than
in the whole table, and a step is cheap enough to try many of the moves of `parity_moves`.
"""

import argparse
import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.common import options, plots, training
from experiments.common.report import Report
from experiments.papers.parity import METHODS, PAPER_WRONG_AT_20_BITS, lead_in
from experiments.papers.parity_moves import move_a_unit
from experiments.problems.parity import DECIDED, Parity

_MICROBATCH_SIZE = 4096
_EVEN_STEPS, _EVEN_SHARE = 60, 1 / 8  # near the plateau, small subsets are all noise
_ROUNDS, _STEPS, _STEPS_AFTER_A_MOVE = 12, 30, 40
_MEMORY = 0.9  # of a pattern's having been wrong, a round


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--bits", type=int, choices=range(4, 25), default=20, metavar="N", help="the paper has 20")
    add("--runs", type=options.count, default=4, help="seeds")
    add("--moves", type=options.count, default=50, help="of hidden units, at most")
    add("--subset-size", type=options.count, default=16_384, help="patterns that a step sees")


def draw(rng: np.random.Generator, wrong: np.ndarray, lately: np.ndarray, size: int) -> np.ndarray:
    """Distinct rows. All patterns, the wrong ones and those lately wrong get equal weight."""
    weights = 1 / len(wrong) + sum(part / max(part.sum(), 1) for part in (wrong, lately))
    waits = rng.standard_exponential(len(wrong), np.float32) / weights
    return np.argpartition(waits, min(size, len(waits)) - 1)[:size]


class _Scored(NamedTuple):
    params: Any
    wrong: np.ndarray  # a flag for each pattern


class _Search:
    """One seed's run. After each round, `record` gains the wrong patterns of the whole table."""

    def __init__(self, problem: Parity, size: int, seed: int):
        self.data, self.size, self.rng = problem.data, size, np.random.default_rng(seed)
        self.lately = np.zeros(len(self.data["y"]), np.float32)
        self.record: list[int] = []
        self.optimizer = METHODS["iterative"].make(1.0)
        self.step = jax.jit(training.make_step(problem.loss, self.optimizer))
        self.residuals = jax.jit(problem.residuals)
        self.move = jax.jit(functools.partial(move_a_unit, problem))

    def subset(self, now: _Scored) -> Any:
        return training.take(self.data, draw(self.rng, now.wrong, self.lately, self.size))

    def train(self, params: Any, batches: list) -> _Scored:
        carry = training.make_carry(self.optimizer, params)
        for batch in batches:
            carry, _ = self.step(carry, batch)
        wrong = ~(np.abs(self.residuals(carry[0], self.data)) <= 1 - DECIDED)
        self.lately = np.maximum(_MEMORY * self.lately, wrong)
        self.record.append(int(wrong.sum()))
        return _Scored(carry[0], wrong)

    def round(self, now: _Scored) -> _Scored:
        return self.train(now.params, [self.subset(now)] * _STEPS)

    def settled(self, params: Any) -> _Scored:
        rows = len(self.lately)
        size = min(max(int(_EVEN_SHARE * rows), self.size), rows)
        chosen = (self.rng.choice(rows, size, replace=False) for _ in range(_EVEN_STEPS))
        now = self.train(params, [training.take(self.data, part) for part in chosen])
        for _ in range(_ROUNDS):
            now = self.round(now)
        return now

    def after_a_move(self, best: _Scored) -> _Scored:
        """A move that leaves more patterns wrong is undone."""
        batch, key = self.subset(best), jax.random.key(self.rng.integers(2**31))
        moved = self.train(self.move(best.params, batch, key), [batch] * _STEPS_AFTER_A_MOVE)
        return min(self.round(moved), best, key=lambda scored: scored.wrong.sum())


def run(args: argparse.Namespace, report: Report) -> None:
    problem, ends = Parity(args.bits), []
    figure, (axes,) = plots.panels(1)
    for seed in range(args.seed, args.seed + args.runs):
        began, search = time.perf_counter(), _Search(problem, args.subset_size, seed)
        start = lead_in(args.bits, _MICROBATCH_SIZE, seed, report)
        best = search.settled(jax.tree.map(lambda leaf: leaf.astype(np.float32), start))
        row = {"seed": seed, "before any move": int(best.wrong.sum())}
        for _ in training.progress(range(args.moves), f"seed {seed}"):
            if best.wrong.any():
                best = search.after_a_move(best)
        ends.append(int(problem.score(best.params, problem.data)[1]))
        row |= {"at the end": ends[-1], "seconds": round(time.perf_counter() - began)}
        report.row(f"Wrong patterns of {2**args.bits:,}", row)
        report.figures[f"seed {seed}"] = search.record
        fewest = np.minimum.accumulate(search.record)
        plots.curve(axes, np.arange(len(fewest)) + 1, fewest + 1, f"seed {seed}")
    plots.finish(axes, "round", "fewest wrong patterns so far, plus one", log="y")
    report.save(figure)
    if args.bits == 20:
        claim = f"{PAPER_WRONG_AT_20_BITS} wrong patterns are left (here: with our own remedy)"
        report.claim(claim, f"{ends}", min(ends) <= PAPER_WRONG_AT_20_BITS)
