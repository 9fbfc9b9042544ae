"""A model at its minimum, which answers the questions that follow a fit."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from krylax._src.analysis import profile, sparse_errors, tables
from krylax._src.analysis.estimator import Estimator, Summary, reduces_by_itself
from krylax._src.core import arrays, precision, tree, validation
from krylax._src.core.arrays import xp
from krylax._src.core.tree import PyTree
from krylax._src.linalg import dense
from krylax._src.minimize.result import Result
from krylax._src.model.model import Model
from krylax._src.objectives import keywords, parameters, products
from krylax._src.objectives.losses import LeastSquares, Objective
from krylax._src.objectives.parameters import Trainable
from krylax._src.objectives.sums import Sum
from krylax._src.steps import method
from krylax._src.steps.default import default_method
from krylax._src.steps.gauss_newton import GaussNewton

_INSTEAD = "`krylax.diagnostics` for the spectrum, or `krylax.linalg.cg` on `krylax.curvature`"
_OWN_REDUCTION = (
    "`loss_fn` returns one number for all of the outputs. If that is their mean, the errors would "
    "be √n times too large. Return a loss for each example, and let `reduction=` take the "
    "mean or sum."
)
_OPTIONS = ("absolute_sigma", "sandwich", "curvature", "max_matrix_size", "observations")


@dataclasses.dataclass(frozen=True)
class Fit:
    """Attributes:
    sides: For each entry, -1 on its lower bound and 1 on its upper; by default, as `bounds` say.
    options: Those of `covariance` that hold unless others are given.
    names: For the report, in place of the parameters' paths.
    widens: Whether the fit ran in float64 although JAX's default is float32.
    """

    model: Model
    point: Array
    bounds: Any = None
    sides: Array | None = None
    value: Array | None = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    names: list[str] | None = None
    widens: bool = False

    @classmethod
    def at(
        cls,
        loss: Callable,
        params: PyTree,
        bounds: Any = None,
        trainable: Trainable = None,
        **kwargs: Any,
    ) -> "Fit":
        """From the keywords of `covariance`."""
        options = {name: kwargs.pop(name) for name in _OPTIONS if name in kwargs}
        keywords.refuse_clashes(
            loss, "covariance", bounds=bounds, curvature=options.get("curvature")
        )
        with precision.full():
            model = Model(loss, params, trainable, kwargs)
            model.is_plain_call(bounds)
        return cls(model, None, bounds, options=options)  # type: ignore[arg-type]

    def changed(self, loss: Callable | None = None, **given: Any) -> "Fit":
        """With other options, and perhaps another loss, other data, bounds or frozen leaves."""
        model, own = self.model, {name: given.pop(name) for name in _OPTIONS if name in given}
        if not given and (loss is None or loss is model.given_loss):
            return dataclasses.replace(self, options=self.options | own)
        if model.penalty is not None:
            raise TypeError(
                "A fit with constraints keeps its own loss and bounds. Call `result.report()`."
            )
        known = model.kwargs | {"bounds": self.bounds, "trainable": model.layout.mask}
        with self._context():
            params, options = self._ask(Model.params), known | given | self.options | own
            other = Fit.at(loss or model.given_loss, params, **options)
        return dataclasses.replace(other, names=self.names, widens=self.widens)

    def ignoring_bounds(self) -> "Fit":
        """Only equal bounds then hold an entry."""
        if self.bounds is None:
            return self

        def pinned(model: Any, _: Array) -> Array:
            return -(model.box.lower == model.box.upper).astype(xp.int8)

        return dataclasses.replace(self, sides=self._ask(pinned))

    @contextlib.contextmanager
    def _context(self) -> Iterator[None]:
        with jax.enable_x64(True) if self.widens else contextlib.nullcontext(), precision.full():
            yield

    def _ask(self, question: Callable[[Model, Array], Any]) -> Any:
        """`question(model, point)` on the open model."""

        def asked(model: Model) -> Any:
            point = model.start if self.point is None else self.point
            return question(model, xp.asarray(point, model.start.dtype))

        with self._context():
            if self.model.is_traced:
                return self.model.in_one_program(self.bounds, asked)
            with self.model.opened(self.bounds):
                if self.value is not None:
                    self.model.require_unchanged(self.point, self.value)
                return asked(self.model)

    def _output(self, values: PyTree) -> PyTree:
        """Outside float64's context, JAX would round such arrays."""
        if self.widens:
            return jax.device_get(values)

        def rounded(x: Any) -> Any:
            is_hosts = tree.is_float(x) and isinstance(x, np.ndarray | np.generic)
            return x.astype(self.model.layout.dtype) if is_hosts else x

        return self.model.placed(jax.tree.map(rounded, values))

    def _sides(self, model: Model, point: Array) -> Array:
        if self.sides is not None:
            return xp.asarray(self.sides)
        return xp.zeros(model.size, xp.int8) if model.box is None else method.sides(model, point)

    def _estimator(self, model: Model) -> tuple[Estimator, int | None]:
        options = dict(self.options)
        limit = options.pop("max_matrix_size", None)
        estimator = Estimator(**options)
        validation.choice("curvature", estimator.curvature, products.CURVATURES)
        validation.flags(absolute_sigma=estimator.absolute_sigma, sandwich=estimator.sandwich)
        if model.fact(reduces_by_itself):
            raise ValueError(_OWN_REDUCTION)
        if not model.is_traced and self.point is None:
            is_held = default_method(model) is GaussNewton  # Its program is needed anyway.
            value = GaussNewton(model).evaluate(model.start).value if is_held else None
            model.bring_into_range(value)
        return estimator, limit

    def _summary(self, model: Model, point: Array) -> Summary:
        estimator, limit = self._estimator(model)
        dense.require_small(model.size, model.size, limit, _INSTEAD)
        dense.require_small(
            model.facts.rows_at_once, model.size, limit, f"{_INSTEAD}, declare `separable=True`"
        )
        return estimator.estimate(model, point, self._sides(model, point) == 0)

    def _like_params(self, vector: Array, fill: Callable[[Any], Any]) -> PyTree:
        layout = self.model.layout
        frozen = [fill(x) if parameters.is_counted(x) else None for x in self.model.frozen]
        return layout.joined(layout.leaves(vector), frozen)

    def covariance(self, **options: Any) -> Array:
        fit, layout = self.changed(**options), self.model.layout

        def whole(model: Model, point: Array) -> Array:
            matrix, moves = fit._summary(model, point).matrix(layout.dtype), model.trained_entries
            if moves.all():
                return matrix
            dense.require_small(len(moves), len(moves), None, "`standard_errors`")
            blank = xp.zeros((len(moves),) * 2, matrix.dtype)
            return arrays.put(blank, np.ix_(moves, moves), matrix)

        return fit._output(fit._ask(whole))

    def errors(self, leaves: Trainable = None, **options: Any) -> PyTree:
        fit = self.changed(**options)
        layout = fit.model.layout
        like = layout.joined(list(map(np.zeros, layout.shapes)), fit.model.frozen)
        chosen = parameters.flags(like, leaves, "leaves")
        wanted = np.repeat(layout.trained(chosen), [math.prod(shape) for shape in layout.shapes])

        def errors(model: Model, point: Array) -> Array:
            (estimator, limit), free = fit._estimator(model), fit._sides(model, point) == 0
            found = sparse_errors.errors(model, estimator, point, free, wanted, limit)
            return fit._summary(model, point).errors if found is None else found

        found = fit._like_params(fit._ask(errors), lambda x: np.zeros(np.shape(x), layout.dtype))
        pairs = zip(layout.structure.flatten_up_to(found), chosen, strict=True)
        return fit._output(layout.structure.unflatten([x if flag else None for x, flag in pairs]))

    def report(
        self, result: Result, loss: Callable | None = None, **options: Any
    ) -> tables.FitReport:
        fit = self.changed(loss, **options)
        if fit.model.is_traced:
            raise TypeError(
                "A report needs numbers, so it does not work under `jit`, `vmap` or `grad`."
            )
        found, sides = fit._ask(lambda *both: (fit._summary(*both), fit._sides(*both)))
        return tables.of(result, fit.model.layout.flags, found, sides, self.names)

    def propagate(
        self, function: Callable[[PyTree], PyTree], **options: Any
    ) -> tuple[PyTree, PyTree]:
        fit = self.changed(**options)

        def both(model: Model, point: Array) -> tuple[PyTree, PyTree]:
            def values(x: Array) -> tuple[PyTree, PyTree]:
                params = model.layout.joined(model.layout.leaves(x), model.frozen)
                return (tree.widen(_real(function(params))),) * 2

            error_of, at = fit._summary(model, point).error_of, model.write(point)
            with arrays.traced():
                slopes, found = jax.jit(jax.jacfwd(values, has_aux=True))(at)
            errors = (
                error_of(model.read(rows).reshape(-1, model.size)).reshape(rows.shape[:-1])
                for rows in jax.tree.leaves(slopes)
            )
            return found, jax.tree.unflatten(jax.tree.structure(found), list(errors))

        return fit._output(fit._ask(both))

    def intervals(self, result: Result, sigmas: float, **options: Any) -> tuple[PyTree, PyTree]:
        validation.in_range("sigmas", sigmas, strict=True)
        fit = self.changed(**options)
        if fit.model.is_traced:
            raise TypeError("Profile intervals need a call outside `jit`, `vmap` and `grad`.")
        if fit.options.get("sandwich"):
            raise ValueError("A profile has no sandwich form. Use `result.errors(sandwich=True)`.")

        def ends(model: Model, point: Array) -> Array:
            if not result.success:
                return np.full((2, model.size), np.nan)  # type: ignore[return-value]
            is_estimated = model.facts.is_least_squares and not fit.options.get("absolute_sigma")
            return profile.intervals(model, point, fit._summary(model, point), sigmas, is_estimated)

        return fit._output(tuple(fit._like_params(side, np.asarray) for side in fit._ask(ends)))

    def outputs(self) -> tuple[PyTree, PyTree]:
        def run(model: Model, point: Array) -> tuple[PyTree, PyTree]:
            params = model.params(point)
            with arrays.traced():
                return _outputs(model.loss, params, dict(model.kwargs))

        return self._output(self._ask(run))


def _real(values: PyTree) -> PyTree:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(values))):
        raise TypeError("`propagate` needs real values. Return `(z.real, z.imag)` or `abs(z)`.")
    return values


def _outputs(loss: Any, params: PyTree, kwargs: dict[str, Any]) -> tuple[PyTree, PyTree]:
    """The residuals, or None, and the auxiliary output. For a `Sum`, each is a dict."""
    parts = iter(keywords.resolve(loss, kwargs, strict=True).parts)

    def of(objective: Any) -> Any:
        if isinstance(objective, Sum):
            found = {name: of(term) for name, term in objective.terms.items()}
            return tuple(
                {k: v[i] for k, v in found.items() if v[i] is not None} or None for i in (0, 1)
            )
        part, is_squares = next(parts), isinstance(objective, LeastSquares)
        run = functools.partial(Objective.run, objective) if is_squares else objective.run
        outputs, aux = run(params, part.batch, part.kwargs)
        return outputs if is_squares else None, aux

    return of(loss)
