"""Training on freshly drawn batches, of a fixed or an adaptive size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax
from jax import Array

import krylax
from experiments.common import training


class Method(NamedTuple):
    optimizer: optax.GradientTransformation
    batch_size: int | krylax.BatchSizeController
    cycles: int | None = 1  # that an example costs; None counts the step's products
    with_loss: bool = True


class Task(NamedTuple):
    loss: Callable
    start: Callable[[Array], Any]
    sample: Callable[[Array, int], Any]
    measure: Callable[[Any], Array]  # of the parameters


def run(task: Task, method: Method, keys: Array, cycles: np.ndarray, label: str) -> training.Sweep:
    """The carry is `((params, state), the controller's state)`."""
    learn = training.make_step(task.loss, method.optimizer, method.with_loss)
    size = method.batch_size

    def start(key: Array) -> tuple:
        control = () if isinstance(size, int) else size.init()
        return training.make_carry(method.optimizer, task.start(key)), control

    def step(both: tuple, key: Array, live: Array) -> tuple:
        carry, control = both
        if isinstance(size, int):
            rows, (carry, value) = size, learn(carry, task.sample(key, size))
        else:
            wanted = control._replace(size=control.size * live)
            carry, value = size.switch(wanted, lambda n: learn(both[0], task.sample(key, n)))
            rows, control = control.size, size.update(control, value)
        cycles = method.cycles or krylax.info(carry[1]).products
        return (carry, control), value, rows * cycles

    return training.sweep(step, start, keys, cycles, label, lambda both: task.measure(both[0][0]))
