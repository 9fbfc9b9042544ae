import jax
import jax.numpy as jnp
import pytest

from experiments.papers.parity_moves import move_a_unit
from experiments.problems.parity import Parity


@pytest.mark.parametrize("seed", range(3))
def test_a_move_mends_a_pattern_that_has_no_gradient(seed):
    # Four steps give five bits' parity, but for the pattern of all ones. Each step is there twice,
    # so any unit can be spared.
    problem, cuts = Parity(5), jnp.tile(jnp.array([-4.0, -2.0, 0.0, 2.0]), 2)
    problem.model = problem.model.clone(widths=(8, 1))
    hidden = {"kernel": jnp.full((5, 8), 3.0), "bias": -3 * cuts}
    output = {"kernel": jnp.array([5.0, -5.0] * 4)[:, None], "bias": jnp.array([-10.0])}
    params = {"params": {"Dense_0": hidden, "Dense_1": output}}
    assert problem.score(params, problem.data)[1] == 1
    moved = move_a_unit(problem, params, problem.data, jax.random.key(seed))
    assert problem.score(moved, problem.data)[1] == 0
