"""A 2-10-10-4 network on a stream: the defaults, and figure 6 of Schraudolph and Graepel."""

import argparse
import itertools

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import krylax
from experiments.common import online, options, plots, training
from experiments.common.report import Report, cell
from experiments.problems.streams import FOUR_REGIONS, region

BATCH_SIZE = 500
DAMPING = 10 / BATCH_SIZE  # The paper's 10 belongs to the loss summed over the batch.
ADAM_RATES = (0.01, 0.03, 0.1, 0.3)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--quick", action="store_true", help="only the comparison at equal batches")
    add("--runs", type=options.count, default=10, help="swept with vmap")
    add("--batches", type=options.count, default=500, help="in that comparison")
    add("--cycles", type=options.count, default=3_000_000, help="in the paper's figure")


def trained(method: online.Method, keys: Array, cycles: np.ndarray, label: str) -> training.Sweep:
    loss, held_out = FOUR_REGIONS.loss(), FOUR_REGIONS.held_out()
    task = online.Task(loss, FOUR_REGIONS.init, FOUR_REGIONS.sample, lambda p: loss(p, held_out))
    return online.run(task, method, keys, cycles, label)


def untuned(steps: int) -> online.Method:
    """Like Adam it sees only the gradients, as in the README's loop."""
    optimizer = krylax.whitened_descent(optax.linear_schedule(1.0, 0.0, steps))
    return online.Method(optimizer, BATCH_SIZE, with_loss=False)


def tuned_adam(keys: Array, cycles: np.ndarray, sizes: list[int]) -> tuple[str, training.Sweep]:
    runs = {}
    for size, rate in itertools.product(sizes, ADAM_RATES):
        label = f"Adam, rate {rate}, batch {size}"
        adam = training.cosine_adam(rate, max(1, cycles[-1] // size))
        runs[label] = trained(online.Method(adam, size), keys, cycles, label)
    return min(runs.items(), key=lambda item: np.median(item[1].measures[:, -1]))


def _record(report: Report, table: str, label: str, swept: training.Sweep) -> float:
    last = swept.measures[:, -1]
    summary = {"median": np.median(last), "mean": last.mean(), "worst": last.max()}
    report.row(table, {"method": label, **summary, "seconds a run": swept.seconds[-1]})
    curves = {"cost": swept.spent.mean(0), "loss": swept.losses.mean(0), "seconds": swept.seconds}
    report.figures.setdefault(table, {})[label] = {"held out, by seed": last, **curves}
    return float(last.mean())


def _at_equal_batches(args: argparse.Namespace, report: Report, keys: Array) -> None:
    examples = BATCH_SIZE * training.log_spaced(1, args.batches, 30)
    methods = {
        "whitened_descent": untuned(args.batches),
        "adaptive_krylov": online.Method(krylax.adaptive_krylov(), BATCH_SIZE),
        "krylov_subspace(3)": online.Method(
            krylax.krylov_subspace(3, DAMPING, safeguard=False), BATCH_SIZE
        ),
    }
    runs = {label: trained(method, keys, examples, label) for label, method in methods.items()}
    runs.update([tuned_adam(keys, examples, [BATCH_SIZE])])
    figure, (curves, by_time, learned) = plots.panels(3)
    for label, swept in runs.items():
        plots.curve(curves, examples / BATCH_SIZE, np.median(swept.measures, axis=0), label)
        plots.curve(by_time, swept.seconds, np.median(swept.measures, axis=0), label)
        _record(report, f"Held-out loss after {args.batches} batches of 500", label, swept)
    plots.finish(curves, "batches of 500", f"median held-out loss of {args.runs} runs", log="xy")
    plots.finish(by_time, "a run's share of the seconds, once compiled", "", log="xy", legend=False)

    ours = runs["whitened_descent"]
    params = training.take(ours.carry[0][0], np.argsort(ours.measures[:, -1])[args.runs // 2])
    grid = np.mgrid[-1:1:300j, -1:1:300j]
    points = jnp.moveaxis(grid, 0, -1)
    classes = np.asarray(FOUR_REGIONS.model.apply(params, points)).argmax(-1)
    learned.pcolormesh(*grid, classes, cmap="Pastel2", vmin=0, vmax=7)
    for label_number in range(4):
        learned.contour(*grid, region(points) == label_number, [0.5], colors="k", linewidths=0.7)
    learned.set(xlabel="x", ylabel="y", aspect="equal", title="whitened_descent, true borders")
    report.save(figure)


def _at_equal_cycles(args: argparse.Namespace, report: Report, keys: Array) -> None:
    paper: dict = {"damping": DAMPING, "safeguard": False}
    methods = {
        f"order {m}": online.Method(krylax.krylov_subspace(m, **paper), BATCH_SIZE, m)
        for m in (1, 2, 3)
    }
    within = krylax.conjugate_gradient(steps_per_batch=3, **paper)
    growing = krylax.BatchSizeController(125, 4000)
    methods |= {
        "CG across batches": online.Method(krylax.conjugate_gradient(**paper), BATCH_SIZE),
        "CG, 3 steps within each batch": online.Method(within, BATCH_SIZE, 3),
        "meta-descent": online.Method(krylax.stochastic_meta_descent(safeguard=False), 10),
        "adaptive_krylov": online.Method(krylax.adaptive_krylov(), BATCH_SIZE, None),
        "adaptive_krylov, adaptive batch": online.Method(krylax.adaptive_krylov(), growing, None),
    }
    cycles = training.log_spaced(3 * BATCH_SIZE, args.cycles, 35)
    runs = {label: trained(m, keys, cycles, label) for label, m in methods.items()}
    runs.update([tuned_adam(keys, cycles, [100, BATCH_SIZE])])
    figure, (by_cycles, by_time) = plots.panels(2, sharey=True)
    last = []
    for label, swept in runs.items():
        style = "--" if "within" in label or "adaptive batch" in label else "-"
        plots.curve(by_cycles, swept.spent.mean(0), swept.losses.mean(0), label, style)
        plots.curve(by_time, swept.seconds, swept.losses.mean(0), label, style)
        last.append(_record(report, f"Held-out loss after {args.cycles:,} cycles", label, swept))
    plots.finish(by_cycles, "cycles", "mean loss before each batch", log="xy", ylim=(0.02, 3))
    plots.finish(by_time, "seconds a run", "", log="xy", legend=False)
    report.save(figure, "-paper")

    first, second, third, across, inside, meta = last[:6]
    report.claim("Higher orders converge faster", cell(last[:3]), third < second < first)
    report.claim("CG across batches peters out near 0.25", cell(across), not across < 0.18)
    report.claim(
        "CG within batches is worse still (here: by 10%)", cell(inside), not inside < 1.1 * across
    )
    report.claim("Meta-descent beats order 3", f"{cell(meta)} against {cell(third)}", meta < third)


def run(args: argparse.Namespace, report: Report) -> None:
    keys = training.seeds(args.seed, args.runs)
    _at_equal_batches(args, report, keys)
    if not args.quick:
        _at_equal_cycles(args, report, keys)
