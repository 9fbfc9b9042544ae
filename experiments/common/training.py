"""Training steps and loops that serve krylax and plain optax optimizers alike."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from tqdm import tqdm

from experiments.common.report import UsageError

PyTree = Any
Carry = tuple[PyTree, PyTree]  # parameters and optimizer state
Step = Callable[..., tuple[Carry, Array]]


def progress(items: Iterable, label: str) -> Iterable:
    return tqdm(items, desc=label, leave=False, disable=None)


def make_step(
    loss: Callable, optimizer: optax.GradientTransformation, with_loss: bool = True
) -> Step:
    """`(carry, batch) -> (carry, the batch's loss before the step)`.

    Unless it is `with_loss`, the optimizer sees nothing but the gradient and the parameters.
    """
    update = optax.with_extra_args_support(optimizer).update

    def step(carry: Carry, batch: PyTree, **more: Any) -> tuple[Carry, Array]:
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, batch)
        if with_loss:
            more |= {"value": value, "grad": grads, "value_fn": loss, "batch": batch}
        updates, state = update(grads, state, params, **more)
        return (optax.apply_updates(params, updates), state), value

    return step


def compile_step(
    loss: Callable,
    optimizer: optax.GradientTransformation,
    carry: Carry,
    batch: PyTree,
    with_loss: bool = True,
) -> Any:
    """`make_step`, compiled ahead. It reuses the memory of the carry that it is given."""
    step = make_step(loss, optimizer, with_loss)
    return jax.jit(step, donate_argnums=0).lower(carry, batch).compile()


def timed(function: Callable, *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - start


def interleaved(calls: dict[Any, tuple], repeats: int) -> tuple[dict[Any, float], dict[Any, Any]]:
    """The median seconds and the result of each `(function, *args)`, timed in turns."""
    results = {key: timed(*call)[0] for key, call in calls.items()}
    rounds = [[timed(*call)[1] for call in calls.values()] for _ in range(repeats)]
    return dict(zip(calls, np.median(rounds, axis=0).tolist(), strict=True)), results


def peak_gibibytes() -> float:
    """The most memory that this process has held, on Linux."""
    lines = Path("/proc/self/status").read_text(encoding="utf-8").splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 2**20


def make_carry(optimizer: optax.GradientTransformation, params: PyTree) -> Carry:
    return params, optimizer.init(params)


class Sweep(NamedTuple):
    """Several runs, seen at each budget. Arrays are indexed by run and then by budget."""

    carry: PyTree
    spent: np.ndarray
    losses: np.ndarray  # the mean since the last budget, or the one before if no step fitted
    measures: PyTree
    seconds: np.ndarray  # by budget only: a run's share of the time so far, without compilation


def sweep(
    step: Callable[[PyTree, Array, Array], tuple[PyTree, Array, ArrayLike]],
    start: Callable[[Array], PyTree],
    keys: Array,
    budgets: np.ndarray,
    label: str,
    measure: Callable[[PyTree], PyTree] = lambda carry: (),
) -> Sweep:
    """Runs `carry, loss, cost = step(carry, key, live)` from `start(key)`, under `vmap`.

    A run that waits for the others to reach a budget is not `live`, and its steps are dropped.
    """

    def begin(key: Array) -> tuple:
        return start(jax.random.fold_in(key, 0)), jnp.int32(0), jnp.int32(0), jnp.zeros(())

    def advance(run: tuple, key: Array, budget: Array) -> tuple:
        def once(now: tuple) -> tuple:
            carry, steps, spent, mean = now
            carry, loss, cost = step(carry, jax.random.fold_in(key, steps + 1), spent < budget)
            mean = jnp.where(steps == run[1], loss, mean + (loss - mean) / (steps + 1 - run[1]))
            return carry, steps + 1, spent + jnp.asarray(cost, jnp.int32), mean

        return jax.lax.while_loop(lambda now: now[2] < budget, once, run)

    runs = jax.jit(jax.vmap(begin))(keys)
    compiled = jax.jit(jax.vmap(advance, (0, 0, None))).lower(runs, keys, np.int32(0)).compile()
    measure_all = jax.jit(jax.vmap(measure))
    records, seconds = [], []
    for budget in progress(budgets, label):
        runs, spent = timed(compiled, runs, keys, np.int32(budget))
        records.append(jax.device_get((runs[2], runs[3], measure_all(runs[0]))))
        seconds.append(spent / len(keys))
    stacked = jax.tree.map(lambda *columns: np.stack(columns, axis=1), *records)
    return Sweep(runs[0], stacked[0], stacked[1], stacked[2], np.cumsum(seconds))


def log_spaced(first: int, last: int, count: int = 50) -> np.ndarray:
    return np.unique(np.geomspace(min(first, last), last, count).round().astype(int))


def seeds(seed: int, count: int) -> Array:
    return jax.random.split(jax.random.key(seed), count)


def cosine_adam(rate: ArrayLike, steps: int) -> optax.GradientTransformation:
    """Adam with a cosine decay to zero."""
    return optax.chain(optax.adam(optax.cosine_decay_schedule(1.0, steps)), optax.scale(rate))


def shuffled(seed: int | tuple[int, ...], rows: int, batch_size: int) -> np.ndarray:
    """An epoch's row numbers, a batch to a row. A ragged last batch is left out."""
    if batch_size > rows:
        raise UsageError(f"A batch of {batch_size} exceeds the {rows} rows. Use a smaller one.")
    order = np.random.default_rng(seed).permutation(rows)
    return order[: rows - rows % batch_size].reshape(-1, batch_size)


def take(data: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], data)


def placements(shard: bool, batch_size: int) -> tuple[jax.sharding.Sharding, jax.sharding.Sharding]:
    """Where the parameters go, and where a batch goes."""
    devices = jax.devices() if shard else jax.devices()[:1]
    if batch_size % len(devices):
        raise UsageError(f"{len(devices)} devices cannot share a batch of {batch_size} equally.")
    mesh = jax.sharding.Mesh(np.array(devices), ("data",))
    return jax.NamedSharding(mesh, jax.P()), jax.NamedSharding(mesh, jax.P("data"))
