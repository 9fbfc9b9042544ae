"""What `minimize` returns."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from krylax._src.core.status import Counts, Status
from krylax._src.core.tree import PyTree

_BAD_DERIVATIVE = (
    "The loss is finite at the returned point, but a derivative there, or the loss after the next "
    "step, is NaN or infinite. Look for a root, norm or power at zero, or a `jnp.where` whose "
    "unused branch is not finite. Give it a safe argument, with a second `jnp.where` inside or a "
    "small constant under the root, or start elsewhere."
)


def _in_words(status: int, value: float) -> str:
    if status == Status.NONFINITE and np.isfinite(value):
        return _BAD_DERIVATIVE
    return Status(status).message


@dataclasses.dataclass(frozen=True)
class Result:
    """How `minimize` ended. It unpacks into its first five attributes.

    Its methods remember the fit's loss, data, bounds, constraints and frozen leaves. A result that
    has crossed `jit`, `vmap` or pickle keeps only its numbers, so call them before that.

    Attributes:
        params: The minimum or, without success, the best point seen.
        value: The loss there.
        success: Whether it is a minimum: stationary, without negative curvature, and attained. If
            `ftol` or `gtol` was given, meeting that is a success too.
        status: A `Status`, as an integer. `message` explains it.
        steps: Updates tried.
        history: With `history=True`, the loss after 0, 1, ... `steps` steps, padded with NaN.
        counts: The `values`, `gradients` and curvature `products` spent, the tests of success
            included. A Jacobian counts as a product for each column, or each row if they are fewer.
        multipliers: With constraints, an array for each, like its values: the rate at which the
            lowest loss changes with the side that holds it. It is zero where neither does.
        violation: With constraints, the most by which any is missed.
    """

    params: PyTree
    value: Array
    success: Array
    status: Array
    steps: Array
    history: Array | None = None
    counts: Counts = None  # type: ignore[assignment]
    multipliers: PyTree = None
    violation: Array | None = None
    # Which entries are on a bound, and which leaves moved. A report needs these of any result.
    _sides: Array | None = dataclasses.field(default=None, repr=False)
    _flags: tuple[bool, ...] | None = dataclasses.field(default=None, repr=False)
    _fit: Any = dataclasses.field(default=None, repr=False, compare=False)

    _fields: ClassVar = ("params", "value", "success", "status", "steps")

    def __post_init__(self) -> None:
        if self.counts is None:  # It was built by hand, perhaps as a tree of axes.
            steps: Any = self.steps
            zero: Any = np.zeros(steps.shape, np.int32) if hasattr(steps, "shape") else steps
            object.__setattr__(self, "counts", Counts(zero, zero, zero))

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fit": None}

    def _replace(self, **changes: Any) -> "Result":
        return dataclasses.replace(self, _fit=None, **changes)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    @property
    def message(self) -> Any:
        """The status in words, with advice; after `vmap`, a list of them."""
        words = np.vectorize(_in_words, [object])
        return words(np.asarray(self.status), np.asarray(self.value)).tolist()

    @property
    def _remembered(self) -> Any:
        if self._fit is None:
            raise ValueError(
                "This result has crossed `jit`, `vmap` or pickle, and so no longer knows its loss. "
                "Call this method inside the transformed function, or call `krylax.minimize` again "
                "from `result.params`."
            )
        return self._fit

    def residuals(self) -> PyTree:
        """Those of a `LeastSquares` at the answer, before any robust loss; for a `Sum`, by name."""
        if (found := self._remembered.outputs()[0]) is None:
            raise TypeError("Only a `krylax.LeastSquares` has residuals.")
        return found

    def aux(self) -> PyTree:
        """The auxiliary output of a loss with `has_aux=True`, at the answer."""
        return self._remembered.outputs()[1]

    def covariance(self, **options: Any) -> Array:
        """As `krylax.covariance` gives it, with the same options."""
        return self._remembered.covariance(**options)

    def errors(self, **options: Any) -> PyTree:
        """The standard errors, like the parameters, as `krylax.standard_errors` gives them."""
        return self._remembered.errors(**options)

    def report(self, **options: Any) -> Any:
        """A `FitReport`: a table of the values, errors, active bounds and strong correlations."""
        return self._remembered.report(self, **options)

    def propagate(
        self, function: Callable[[PyTree], PyTree], **options: Any
    ) -> tuple[PyTree, PyTree]:
        """`function(params)`, and the linearized error of each of its entries.

        That gives a derived quantity, or a band around a curve. The options are `covariance`'s.
        """
        return self._remembered.propagate(function, **options)

    def intervals(self, sigmas: float = 1, **options: Any) -> tuple[PyTree, PyTree]:
        """Profile intervals: `(lower, upper)`, each like the parameters.

        At each end the loss, minimized over the other parameters, has risen by `sigmas`² / 2. For
        least squares the noise is estimated unless `absolute_sigma=True`, and an F-test then sets
        the rise, as in lmfit. An end is the bound if that comes first, infinite if the loss never
        rises so far, and NaN if the fit or one of the profile's fits fails. It needs a plain call.
        """
        return self._remembered.intervals(self, sigmas, **options)


_NUMBERS = [field.name for field in dataclasses.fields(Result) if field.repr]
jax.tree_util.register_dataclass(Result, [*_NUMBERS, "_sides"], ["_flags"], drop_fields=["_fit"])
