"""Training steps and loops that serve krylax and plain optax optimizers alike."""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

from experiments.common.report import UsageError

PyTree = Any
Carry = tuple[PyTree, PyTree]  # parameters and optimizer state
Step = Callable[..., tuple[Carry, Array]]


def progress(items: Iterable, label: str) -> Iterable:
    return tqdm(items, desc=label, leave=False, disable=None)


def make_step(loss: Callable, optimizer: optax.GradientTransformation) -> Step:
    """`(carry, batch) -> (carry, the batch's loss before the step)`."""
    update = optax.with_extra_args_support(optimizer).update

    def step(carry: Carry, batch: PyTree, **more: Any) -> tuple[Carry, Array]:
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, batch)
        updates, state = update(
            grads, state, params, value=value, grad=grads, value_fn=loss, batch=batch, **more
        )
        return (optax.apply_updates(params, updates), state), value

    return step


def timed(function: Callable, *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - start


class Sweep(NamedTuple):
    carry: PyTree
    records: PyTree  # by run and step
    seconds: float  # for all the runs together, without compilation


def sweep(
    step: Callable[[PyTree, Array], tuple[PyTree, PyTree]],
    start: Callable[[Array], PyTree],
    keys: Array,
    steps: int,
    label: str,
) -> Sweep:
    """Runs `step(carry, key)` from `start(key)`, for all the keys at once under `vmap`."""
    parts = next(n for n in (10, 5, 4, 2, 1) if steps % n == 0)

    def part(carry: PyTree, key: Array, number: Array) -> tuple[PyTree, PyTree]:
        indices = number * (steps // parts) + jnp.arange(steps // parts)
        return jax.lax.scan(lambda c, i: step(c, jax.random.fold_in(key, i + 1)), carry, indices)

    carry = jax.jit(jax.vmap(lambda key: start(jax.random.fold_in(key, 0))))(keys)
    compiled = jax.jit(jax.vmap(part, (0, 0, None))).lower(carry, keys, 0).compile()
    records, seconds = [], 0.0
    for number in progress(range(parts), label):
        (carry, record), spent = timed(compiled, carry, keys, number)
        records.append(record)
        seconds += spent
    return Sweep(carry, jax.tree.map(lambda *xs: np.concatenate(xs, axis=1), *records), seconds)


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
