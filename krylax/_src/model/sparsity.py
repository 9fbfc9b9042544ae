"""Finding the pattern of a least-squares problem's Jacobian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from krylax._src.core import precision
from krylax._src.core.tree import PyTree
from krylax._src.least_squares import sparse_jacobian
from krylax._src.least_squares.sparse import probing
from krylax._src.linalg.pattern import Pattern
from krylax._src.model.model import Model
from krylax._src.objectives import keywords
from krylax._src.objectives.losses import LeastSquares
from krylax._src.objectives.parameters import Trainable
from krylax._src.objectives.problem import Problem
from krylax._src.objectives.sums import Sum

FEWEST = 256  # parameters, up to which a dense solve takes less time than the search
_DENSE_SHARE = 4  # A row with more than one in this many of the parameters saves too little.
_NUDGE = 1e-3  # of a parameter, or absolute for one that is zero


def _forward(problem: Problem, point: Array, vector: Array) -> Array:
    return sparse_jacobian.linearized(problem, point)[0](vector)


def _backward(problem: Problem, point: Array, vector: Array) -> Array:
    return sparse_jacobian.linearized(problem, point)[1](vector)


def _find(model: Model, most: int, nudge: float) -> Any:
    """From products at a point near the start, where no entry is zero by chance."""
    random, start, shape = np.random.default_rng(0), model.start, (model.facts.count, model.size)
    move = nudge * random.uniform(0.5, 1, model.size) * np.where(start == 0, 1, np.abs(start))
    move = move if model.box is None else np.where(start + move > model.box.upper, -move, move)
    weights = {_forward: random.uniform(1, 2, shape[1]), _backward: random.uniform(1, 2, shape[0])}
    point = model.moved(start, move)
    point = point if np.isfinite(model.compute(_forward, point, weights[_forward])).all() else start

    def reach(product: Callable, chosen: np.ndarray) -> np.ndarray:
        return model.compute(product, point, weights[product] * chosen) != 0

    forward, backward = (functools.partial(reach, way) for way in weights)
    return probing.find(forward, backward, shape, most)


def look_for(model: Model, only_here: bool = False) -> Pattern | None:
    """The pattern of a large least-squares problem, unless it is dense. Call it on the host.

    `only_here` asks for the one at this very point, whatever the user has declared.
    """
    facts = model.facts
    if facts.pattern and not only_here:
        return facts.pattern
    if not facts.is_least_squares or facts.is_swept or model.size <= FEWEST:
        return facts.pattern
    if (penalty := model.penalty) is not None:  # An inequality's row is empty while it holds.
        zero = 0 * penalty.weights
        model = model.with_penalty(penalty._replace(lower=zero, upper=zero))
    most = min(probing.MOST_IN_ROW, model.size // _DENSE_SHARE)
    found = _find(model, most, 0 if only_here else _NUDGE)
    return None if found is None or not found.nnz else Pattern(found)


def sparsity(
    objective: Callable, params: PyTree, *, trainable: Trainable = None, **kwargs: Any
) -> Any:
    """Finds where the Jacobian of a `LeastSquares` is not zero, from a few dozen products.

    A plain call of `minimize` does this by itself. Under `jit`, `vmap` or `grad`, or in an optax
    loop, find the pattern first and give it to `LeastSquares(..., sparsity=)`.

    The products are taken near `params`, so an entry behind a branch can be missed. That slows a
    solve, and does not change its result.

    Args:
        objective: A `LeastSquares`, or a `Sum` of them, which gives a dict of patterns.
        params: The start.
        trainable: Leaves out the columns of the other leaves.
        **kwargs: `batch` and anything else that the objective takes.

    Returns:
        A `scipy.sparse.csr_array` of booleans, with a row for each residual and a column for each
        parameter, in the order of `jax.flatten_util.ravel_pytree`. It is None if many rows have
        over 256 entries.

    Examples:
        >>> import jax.numpy as jnp, krylax
        >>> krylax.sparsity(krylax.LeastSquares(jnp.diff), jnp.zeros(3)).toarray().tolist()
        [[True, True, False], [False, True, True]]
    """
    if isinstance(objective, Sum):
        keywords.resolve(objective, kwargs, strict=True)
        batches, found = kwargs.pop("batch", None) or {}, {}
        for name, term in objective.terms.items():
            own = {key: value for key, value in kwargs.items() if keywords.takes(term, key)}
            own["batch"] = batches.get(name)
            found[name] = sparsity(term, params, trainable=trainable, **own)
        return found
    if not isinstance(objective, LeastSquares):
        raise TypeError(
            "`sparsity` needs the residuals. Write the loss as `krylax.LeastSquares(residual_fn)` "
            "or a `krylax.Sum` of those."
        )
    with precision.full():
        model = Model(dataclasses.replace(objective, sparsity=None), params, trainable, kwargs)
        if not model.is_plain_call():
            raise TypeError(
                "`sparsity` needs numbers, so it does not work under `jit`, `vmap` or `grad`. Call "
                "it before those, and give its result to `LeastSquares(..., sparsity=)`."
            )
        with model.opened(None):
            return _find(model, probing.MOST_IN_ROW, _NUDGE)
