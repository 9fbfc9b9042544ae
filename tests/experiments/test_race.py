import jax.numpy as jnp
import numpy as np
import optax
import pytest

import krylax
from experiments.benchmarks import race


def test_a_curve_reads_times_and_values():
    curve = race.Curve(np.array([0.0, 1, 2]), np.array([9.0, 3, np.nan]))
    assert [curve.time_to(level) for level in (4, 2)] == [1, np.inf]
    assert [curve.value_at(seconds) for seconds in (1.2, np.inf)] == [3, np.inf]


@pytest.mark.parametrize("lbfgs", [False, True])
def test_a_runner_stops_at_its_target(lbfgs):
    def loss(w, rows):
        return jnp.mean((w - rows) ** 2)

    course = race.Course(loss, lambda key: jnp.zeros(()), jnp.ones(50), lambda w: abs(w - 1))
    make = (lambda _: optax.lbfgs()) if lbfgs else optax.sgd
    curve = race.Runner(course, make, None if lbfgs else 8, lbfgs=lbfgs).run(0, 60, 0.1, stop=1e-3)
    assert curve.values[-1] <= 1e-3 < curve.values[-2]


def test_a_growing_batch_takes_the_rows_in_order():
    # At rate 1 a step lands on its batch's mean. The loss never falls, so the size doubles.
    def loss(w, rows):
        return 0.5 * (w - rows.mean()) ** 2

    course = race.Course(loss, lambda key: jnp.zeros(()), jnp.arange(100.0), lambda w: -w)
    growing = krylax.BatchSizeController(2, 8, rule="loss")
    curve = race.Runner(course, optax.sgd, growing).run(0, 60, stop=-30)
    batches = np.split(np.arange(96.0), [2, 4, *range(8, 96, 8)])
    assert len(curve.values) > 3
    assert set(-curve.values[1:]) <= {batch.mean() for batch in batches}
