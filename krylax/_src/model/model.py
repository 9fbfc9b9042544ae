"""A loss as a few functions of a flat vector. A plain call compiles these, and nothing else."""

import contextlib
import copy
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from krylax._src import backend
from krylax._src.core import arrays, lazy, tree, validation
from krylax._src.core.arrays import mode, xp
from krylax._src.core.tree import Operator, PyTree
from krylax._src.least_squares import sparse_jacobian
from krylax._src.least_squares.jacobian import Jacobian
from krylax._src.linalg import dense
from krylax._src.linalg.pattern import Pattern
from krylax._src.model import lost_digits, residual_unit, reuse
from krylax._src.model.layout import FlatSpace, Layout, placed_like
from krylax._src.objectives import derivatives, keywords, parameters, products
from krylax._src.objectives.box import Box
from krylax._src.objectives.constraints import Constraints, Penalty
from krylax._src.objectives.losses import LeastSquares
from krylax._src.objectives.parameters import Trainable
from krylax._src.objectives.problem import Problem
from krylax._src.objectives.sums import Part

_TINY = 2**15  # numbers in a Jacobian's pass, below which optimizing takes longer than it saves
_FEW_PROBES = 16  # values, which are not worth a program of their own
_as_arrays = jax.jit(lambda values: values)  # ten times as fast as `device_put`


class Facts(NamedTuple):
    """What one trace shows of a problem."""

    count: int  # type: ignore[assignment]  # of its losses or residuals
    counts: tuple[int, ...]  # the same for each term
    eps: float  # the rounding of its coarsest arithmetic
    activations: int
    rows_at_once: int  # of a Jacobian that is built in sweeps
    is_least_squares: bool
    is_regularized: bool
    is_swept: bool
    is_tiny: bool
    pattern: Pattern | None  # that the user has given
    hessian: tuple[str, float]  # as in `Problem.cheapest_hessian`

    @classmethod
    def of(cls, problem: Problem) -> "Facts":
        counts = tuple(term.count for term in problem.terms)
        rows = problem.is_least_squares and Jacobian(problem, problem.space.point).rows_at_once
        is_tiny = problem.activations * problem.space.point.size < _TINY
        kinds = problem.is_least_squares, problem.is_regularized, problem.is_swept, is_tiny
        numbers = problem.count, counts, problem.space.eps, problem.activations, rows
        return cls(*numbers, *kinds, sparse_jacobian.declared(problem), problem.cheapest_hessian())


def _value(problem: Problem, point: Array) -> Array:
    return problem.value(point)


def value_and_gradient(problem: Problem, point: Array) -> tuple[Array, Array]:
    return problem.value_and_gradient(point)


def _product(problem: Problem, point: Array, vector: Array) -> Array:
    return products.operator(problem, point, "hessian")(vector)


class Model:
    """In a traced call its functions are traced in place. Otherwise each is compiled when needed.

    Attributes:
        start: The parameters as a vector, moved into the `box`. This and the box are set by `open`.
        factor: What multiplies the residuals, as in `residual_unit`.
    """

    def __init__(
        self, loss: Any, params: Any, trainable: Trainable, kwargs: dict, constraints: Any = None
    ):
        self.loss, self.layout = keywords.as_objective(loss), Layout(params, trainable)
        self.size, self._given = self.layout.size, self.layout.trained(params)
        self.given_loss, self.constraints, penalty = loss, None, None
        if constraints is not None:
            self.constraints = Constraints(constraints, parameters.as_start(params, trainable)[0])
            penalty = self.constraints.first_penalty() if self.constraints.size else None
        self._data, self._join = lazy.split((self.layout.frozen(params), kwargs))
        self.penalty: Penalty | None = penalty
        arguments = *self._given, *self._data, *(penalty or ())
        self.is_traced = validation.is_tracing() or not all(map(validation.known, arguments))
        self._seen = None if self.is_traced else self._snapshot()
        self._kept, self._is_new = reuse.programs_for(self._seen), False
        self._programs = self._kept.fetch(self._seen and self._signature(), reuse.Recent)
        self.box: Box | None = None
        self.pattern: Pattern | None = None
        self.factor: Any = 1.0
        self.cheap_value: Callable[[Array], Array] | None = None  # from a program that is there
        self.cheap_calls: float = _FEW_PROBES  # that are left, before values get their own program
        self._is_in_range = False
        self.problem: Problem  # of a traced call
        self._shared: dict[Callable, Callable] = {}

    def _snapshot(self) -> reuse.Snapshot | None:
        return reuse.snapshot(self._code)

    def _signature(self) -> Hashable:
        """All but the loss that decides what is compiled."""
        types = tuple(
            (x.shape, x.dtype, getattr(x, "sharding", None), getattr(x, "weak_type", False))
            for x in self._data
        )
        settings = str([*jax.config.values.values()]), jax.sharding.get_abstract_mesh()
        return types, self.layout.key, settings, self._device

    @property
    def _code(self) -> tuple:
        """The functions, and the arguments that are no arrays."""
        others = jax.tree.flatten(self._join([...] * len(self._data)))
        return self.loss, self.constraints and self.constraints.functions, others

    @property
    def _device(self) -> Any:
        """That of a start which the user has put on one."""
        placed = [x.devices() for x in self._given if getattr(x, "committed", False)]
        return next(iter(placed[0])) if placed and len(placed[0]) == 1 else None

    @property
    def frozen(self) -> list:
        return self._join(self._data)[0]

    @property
    def kwargs(self) -> dict[str, Any]:
        return self._join(self._data)[1]

    @property
    def trained_entries(self) -> np.ndarray:
        """For each number among the parameters, whether it moves."""
        leaves = jax.tree.leaves(self.layout.joined(self._given, self.frozen))
        pairs = zip(leaves, self.layout.flags, strict=True)
        flags = [np.full(np.size(x), flag) for x, flag in pairs if parameters.is_counted(x)]
        return np.concatenate(flags)

    def _pose(self, point: Array, data: list, factor: Any, penalty: Penalty | None) -> Problem:
        frozen, kwargs = self._join(data)
        space = FlatSpace(self.layout, point, frozen, self.box if self.is_traced else None)
        if (values := self.constraints) is None or penalty is None:
            problem = residual_unit.in_range(self.loss, kwargs, space, factor)
        else:
            own = Penalty(*tree.cast(penalty, self.layout.dtype))
            term = Part(LeastSquares(lambda params: own.residuals(values(params))), None, None, {})
            problem = residual_unit.in_range(self.loss, kwargs, space, factor, term)
            problem.constraints = lambda x: values(space.params(x)).astype(x.dtype)
        problem.pattern = self.pattern or sparse_jacobian.declared(problem)
        if problem.pattern is None:  # The sparse form needs the whole batch.
            problem.limit_memory()
        return problem

    def trace(self, function: Callable[[Problem], Any]) -> tuple[Any, list]:
        """What `function` makes of the problem without running it, and the arrays it holds."""
        found: list = []

        def run(point: Array, data: list) -> list:
            found.append(function(problem := self._pose(point, data, 1.0, self.penalty)))
            return [problem.value(point), lazy.split(found)[0]]

        with arrays.traced():
            point = jax.ShapeDtypeStruct((self.size,), self.layout.dtype)
            constants, self._is_new = jax.make_jaxpr(run)(point, self._data).consts, True
        return found[0], constants

    def fact(self, ask: Callable[[Problem], Any]) -> Any:
        if self.is_traced:
            return ask(self.problem)
        return self._programs.fetch(ask, lambda: self.trace(ask)[:1])[0]

    def _first_look(self) -> Facts:
        reuse.refresh(self._code)
        facts, constants = self.trace(Facts.of)
        self.is_traced = not all(map(validation.known, constants))
        lost_digits.check_constants(constants)
        return facts

    def is_plain_call(self, *options: PyTree) -> bool:
        """Whether nothing is traced: no argument, no option, and nothing that the loss holds."""
        self.is_traced |= not all(map(validation.known, jax.tree.leaves(options)))
        if not self.is_traced:
            self.facts: Facts = self._programs.fetch("facts", self._first_look)
        return not self.is_traced

    def _set_start(self, bounds: Any) -> None:
        self.start = self.layout.flatten(self._given)
        self.box = self.layout.box(bounds, self.layout.joined(self._given, self.frozen))
        self.start = self.start if self.box is None else self.box.project(self.start)

    def in_one_program(self, bounds: Any, function: Callable[["Model"], Any]) -> Any:
        """`function` of an open copy, under `jit`, so that `vmap` and `grad` compile it whole."""

        def run(given: list, data: list) -> Any:
            model = copy.copy(self)
            model._given, model._data, model._shared = given, data, {}
            model._set_start(bounds)
            problem = model._pose(model.start, data, self.penalty and 1.0, self.penalty)
            model.problem, model.facts = problem, Facts.of(problem)
            model.factor, model.pattern = problem.factor, problem.pattern
            return function(model)

        self.is_traced = True
        return jax.jit(run)(self._given, self._data)

    def bring_into_range(self, value: Any = None) -> bool:
        """Whether it has scaled residuals whose squares would underflow or overflow.

        The loss at the start, if that is known, usually shows that there is no need.
        """
        if self._is_in_range or not self.facts.is_least_squares or self.penalty is not None:
            return False
        self._is_in_range, dtype = True, self.layout.dtype
        if value is not None and 1e-15 < value < 1e15:
            return False
        with arrays.on_host():
            size = self.compute(residual_unit.size, self.start)
            self.factor = float(residual_unit.factor_for(size, dtype))
        return self.factor != 1

    @contextlib.contextmanager
    def opened(self, bounds: Any, *, is_matrix_free: bool = False) -> Iterator[None]:
        """Within this, Python drives. Long vectors stay on an accelerator."""
        if not hasattr(self, "start"):
            # A copy, since `device_put` may share the memory of an array that the user will refill.
            data = [x if isinstance(x, Array) else np.array(x) for x in self._data]
            self._data = jax.device_put(data, self._device)
        stays = is_matrix_free and backend.is_accelerator(self._device)
        with arrays.on_device() if stays else arrays.on_host(), backend.using(self._device):
            self._set_start(bounds)
            yield
        if self._is_new:  # Tracing may have left marks, such as a count of calls.
            self._seen, self._is_new = self._seen and self._snapshot(), False
        reuse.keep(self._kept, self._seen, keywords.first_function(self.loss))

    def require_unchanged(self, point: Array, value: Array) -> None:
        """After the user's code has run. Programs that were traced since must not be kept."""
        if self._seen and (now := self._snapshot()) and now.digest == self._seen.digest:
            return
        self._seen = None
        reuse.refresh(self._code)
        with arrays.traced():
            at = jax.numpy.asarray(point, self.layout.dtype)
            fresh = float(self._pose(at, self._data, 1.0, None).value(at))
        if abs(fresh - value) > self.facts.eps**0.5 * abs(value):
            raise ValueError(
                "The loss changed during the fit or since, through something that it closes over. "
                "Call `minimize` again, or pass data that you will change as `batch`."
            )

    def with_penalty(self, penalty: Penalty) -> "Model":
        other = copy.copy(self)
        other.penalty = penalty
        if self.is_traced and hasattr(self, "problem"):
            other.problem = self._pose(self.start, self._data, self.factor, penalty)
            other._shared = {}
        return other

    def call(self, function: Callable, *args: PyTree, name: Any = None) -> Any:
        """`function(problem, point, ...)`, as JAX's arrays."""
        if self.is_traced:
            if function not in self._shared:
                self._shared[function] = lazy.shared(lambda args: function(self.problem, *args))
            return self._shared[function](args)
        is_scaled = self.factor != 1
        factor = self.layout.dtype.type(self.factor) if is_scaled else None
        given = self._data, factor, self.penalty and Penalty(*map(self.write, self.penalty)), *args

        def run(data: list, factor: Any, penalty: Any, point: Array, *rest: PyTree) -> Any:
            problem = self._pose(point, data, 1.0 if factor is None else factor, penalty)
            return function(problem, point, *rest)

        def compile() -> Callable:
            self._is_new = True
            with arrays.traced():
                return backend.compiled(jax.jit(run).lower(*given), self.facts.is_tiny)

        return self._programs.fetch((name or function, is_scaled, self.pattern), compile)(*given)

    def write(self, array: Array) -> Array:
        return np.asarray(array, self.layout.dtype) if mode.is_host else array  # type: ignore[return-value]

    @staticmethod
    def read(array: Array) -> Array:
        return np.asarray(array, float)[()] if mode.is_host else array

    def compute(self, function: Callable, *vectors: Any) -> Any:
        """`call`, from the solver's arrays and to them."""
        found = self.call(function, *map(self.write, vectors))
        return tuple(map(self.read, found)) if isinstance(found, tuple) else self.read(found)

    def moved(self, point: Array, step: Array) -> Array:
        """`point + step` in the box, and rounded as the model will see it."""
        there = point + step if self.box is None else self.box.moved(point, step)
        return self.read(self.write(there))

    def value(self, point: Array) -> Array:
        self.cheap_calls -= 1
        is_spared = self.facts.is_tiny or self.cheap_calls >= 0
        if self.cheap_value and not self.is_traced and is_spared:
            return self.cheap_value(point)
        return self.compute(_value, point)

    @property
    def hessian_error(self) -> float:
        """The relative one. 16-bit activations put the square of theirs into a flat direction."""
        return max(self.facts.hessian[1], self.facts.eps**2)

    def differences(self, gradient: Operator, point: Array) -> Operator:
        stencil = derivatives.centred if self.box is None else self.box.stencil
        return derivatives.finite_difference(gradient, point, self.facts.eps, stencil)

    def hessian(self, point: Array) -> Operator:
        """`v -> Hv`. Differences stand in where the model has no finite second derivative."""
        differences = self.differences(lambda x: self.compute(value_and_gradient, x)[1], point)
        if self.facts.hessian[0] != "hessian":
            return differences

        def product(vector: Array) -> Array:
            image = self.compute(_product, point, vector)
            return lazy.when(~tree.all_finite(image), lambda: differences(vector), image)

        return product

    def matrix_of(self, product: Operator) -> Array:
        return dense.symmetric_matrix(product, xp.zeros_like(self.start), 1)

    def placed(self, numbers: PyTree) -> PyTree:
        """As JAX arrays, on the device of the start."""
        if self.is_traced or self._device is None:
            return numbers if self.is_traced else _as_arrays(numbers)
        return jax.device_put(numbers, self._device)

    def params(self, point: Array) -> PyTree:
        trained = self.layout.leaves(point)
        is_placed = self.is_traced or any(getattr(x, "committed", False) for x in self._given)
        trained = placed_like(trained, self._given) if is_placed else _as_arrays(trained)
        return self.layout.joined(trained, self.frozen)
