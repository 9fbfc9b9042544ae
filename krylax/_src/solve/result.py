"""What `minimize` returns."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from krylax._src.status import Status
from krylax._src.tree import PyTree

_BAD_DERIVATIVE = (
    "The loss is finite at the returned point, but a derivative there, or the loss after the next "
    "step, is NaN or infinite. Look for a root, norm or power at zero, or a `jnp.where` whose "
    "unused branch is not finite. Give it a safe argument, with a second `jnp.where` inside or a "
    "small constant under the root, or start elsewhere. If only the second derivative is at "
    "fault, use `LeastSquares`, or an optimizer with `curvature='finite_difference'`."
)


def _in_words(status: int, value: float) -> str:
    if status == Status.NONFINITE and np.isfinite(value):
        return _BAD_DERIVATIVE
    return Status(status).message


class Result(NamedTuple):
    """How `minimize` ended.

    Attributes:
        params: The minimum or, without success, the best point seen.
        value: The loss there.
        success: Whether it is a minimum: stationary, without negative curvature, and attained.
        status: A `Status`, as an integer. `message` explains it.
        steps: Updates tried.
    """

    params: PyTree
    value: Array
    success: Array
    status: Array
    steps: Array

    @property
    def message(self) -> Any:
        """The status in words, with advice; after `vmap`, a list of them."""
        words = np.vectorize(_in_words, [object])
        return words(np.asarray(self.status), np.asarray(self.value)).tolist()


class ResultWithHistory(
    NamedTuple("_WithHistory", [*Result.__annotations__.items(), ("history", Array)])  # type: ignore[misc]
):
    """A `Result`, and in `history` the loss after 0, 1, ... `steps` steps, padded with NaN."""

    __slots__ = ()
    message = Result.message
