"""An objective on one batch, as a function of the solvers' vectors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from krylax._src import tree
from krylax._src.backend import fast_convolutions, fast_narrow_layers
from krylax._src.curvature import batches, derivatives, replicas
from krylax._src.curvature.halves import Halves, undivided
from krylax._src.curvature.objectives import LeastSquares, Objective, Plain
from krylax._src.curvature.parameters import ParameterSpace
from krylax._src.tree import Operator, PyTree

CURVATURES = (None, "hessian", "gauss_newton", "finite_difference")
_ENTRIES_AT_ONCE = 2**22  # of per-example gradients


class Problem:
    """Values and derivatives, each summed over micro-batches and replicas and then weighted."""

    def __init__(
        self,
        objective: Objective,
        space: ParameterSpace,
        batch: PyTree,
        kwargs: dict[str, Any],
        axis_name: replicas.AxisName = None,
        weight: float = 1.0,
    ):
        self.objective, self.space, self.batch, self.kwargs = objective, space, batch, kwargs
        self.axis_name = axis_name
        own_count = objective.count_losses(space.params(space.point), batch, kwargs)
        self.count = own_count * replicas.count(axis_name)
        self.weight = weight / self.count if objective.reduction == "mean" else weight
        self._varying = (
            frozenset()
            if axis_name is None
            else replicas.varying_axes(
                (batch, [v for v in jax.tree.leaves(kwargs) if isinstance(v, jax.Array)])
            )
        )

    def on(self, batch: PyTree) -> "Problem":
        """The same loss estimated from another batch. A sum is rescaled to this batch's size."""
        build = functools.partial(
            Problem, self.objective, self.space, batch, self.kwargs, self.axis_name
        )
        other = build()
        return other if self.objective.reduction == "mean" else build(self.count / other.count)

    def own(self, vector: PyTree) -> PyTree:
        """This replica's copy of a vector that all replicas share."""
        return replicas.vary(vector, self._varying)

    def outputs(self, point: PyTree, piece: PyTree) -> PyTree:
        return self.objective.run(self.space.params(point), piece, self.kwargs)[0]

    def loss(self, point: PyTree, piece: PyTree) -> Array:
        """The unweighted sum of a piece's losses."""
        return tree.total(self.objective.losses(self.outputs(point, piece), piece))

    def penalty(self, point: PyTree) -> Array:
        return tree.scalar(self.objective.penalty(self.space.params(point)), point)

    def reduce(self, function: Callable[[PyTree], PyTree], weighted: bool = False) -> PyTree:
        """The weighted sum of `function` over every piece of every replica's batch.

        Derivatives come already `weighted`, because in a float16 model their sums overflow.
        """
        sums = tree.cast(self.objective.sweep(function, self.batch), self.space.dtype)
        sums = replicas.total(sums, self.axis_name)
        return sums if weighted else tree.scale(self.weight, sums)

    def _weighted_loss(self, point: PyTree, piece: PyTree) -> Array:
        return self.weight * self.loss(point, piece)

    def value(self, point: PyTree) -> Array:
        def local(piece: PyTree) -> Array:
            value = self.loss(point, piece)
            if self._varying and not replicas.varying_axes(value):
                raise ValueError(
                    "`value_fn` already reduces over the replicas, and `axis_name` would count "
                    "that twice. Give the optimizer the loss of the local batch."
                )
            return value

        return self.reduce(local) + self.penalty(point)

    def gradient(self, point: PyTree) -> PyTree:
        local = fast_convolutions(jax.grad(self._weighted_loss))
        gradient = self.reduce(lambda piece: local(self.own(point), piece), weighted=True)
        if self.objective.regularizer is None:
            return gradient
        return tree.add(gradient, jax.grad(self.penalty)(point))

    def prepare(self, build: Callable[[PyTree], Callable], weighted: bool = False) -> Callable:
        """`reduce` for a function whose set-up, `build(piece)`, is worth keeping between calls.

        A batch that fits is set up here, once. Micro-batches are set up anew in every sweep,
        which is what keeps their memory from growing.
        """
        if self.objective.is_swept(self.batch):
            return lambda x: self.reduce(
                lambda piece: fast_convolutions(lambda: build(piece)(self.own(x)))(), weighted
            )
        function = _fast(build(self.batch), self.own(self.space.point))
        return lambda x: self.reduce(lambda _: function(self.own(x)), weighted)

    def decrease_from(self, point: PyTree) -> Callable[[PyTree], Array]:
        """The function `step -> f(point) - f(point + step)`."""

        def compare(piece: PyTree) -> Callable[[PyTree], Array]:
            outputs = self.outputs(point, piece)
            return lambda trial: self.objective.decrease(outputs, self.outputs(trial, piece), piece)

        fall, penalty = self.prepare(compare), self.penalty(point)

        def decrease(step: PyTree) -> Array:
            trial = self.space.moved(point, step)
            return fall(trial) + (penalty - self.penalty(trial))

        return decrease

    def decrease_and_gradient_from(self, point: PyTree) -> Callable[[PyTree], tuple[Array, PyTree]]:
        """`decrease_from`, with the gradient at `point + step` from the same pass."""

        def compare(piece: PyTree) -> Callable[[PyTree], tuple[PyTree, Array]]:
            before = self.outputs(point, piece)

            def loss_and_fall(trial: PyTree) -> tuple[Array, Array]:
                after = self.outputs(trial, piece)
                loss = tree.total(self.objective.losses(after, piece))
                fall = self.objective.decrease(before, after, piece)
                return self.weight * loss, self.weight * fall

            return jax.grad(loss_and_fall, has_aux=True)

        both, penalty = self.prepare(compare, weighted=True), self.penalty(point)

        def evaluate(step: PyTree) -> tuple[Array, PyTree]:
            trial = self.space.moved(point, step)
            (gradient, fall), (new, pull) = both(trial), jax.value_and_grad(self.penalty)(trial)
            return fall + (penalty - new), tree.add(gradient, pull)

        return evaluate

    def curvature(self, point: PyTree, kind: str | None) -> Operator:
        """The operator `v -> Cv` at `point`."""
        if kind == "finite_difference":
            return derivatives.finite_difference(self.gradient, point, self.space.eps)
        if kind == "gauss_newton" and isinstance(self.objective, Plain):
            raise ValueError(
                "Gauss-Newton curvature must know where the model ends and the loss begins. Write "
                "the loss as `krylax.Composite` or `krylax.LeastSquares`."
            )
        build = self._hessian if self.may_be_indefinite(kind) else self._gauss_newton
        product = self.prepare(functools.partial(build, self.own(point)), weighted=True)
        if self.space.eps > tree.eps(point):
            product = _at_unit_scale(product)
        if self.objective.regularizer is None:
            return product
        penalty_product = derivatives.hessian(self.penalty, point)
        return lambda vector: tree.add(product(vector), penalty_product(vector))

    def has_halves(self, kind: str | None) -> bool:
        """Whether vᵀCv needs no backward pass, as with Gauss-Newton curvature in full precision."""
        return not self.may_be_indefinite(kind) and self.space.eps <= tree.eps(self.space.point)

    def halves(self, point: PyTree) -> Halves:
        """The Gauss-Newton product, cut before its backward pass. The batch must not be swept."""
        own = self.own(point)
        forward, loss_curvature, backward = self._gauss_newton_factors(own, self.batch)

        def push(vector: PyTree) -> tuple[Array, PyTree]:
            change = forward(vector)
            pull = loss_curvature(change)
            return tree.dot(change, pull), pull

        fast_push, fast_backward = _fast(push, own), _fast(backward, push(own)[1])

        def begin(vector: PyTree) -> tuple[Array, PyTree]:
            bend, pull = fast_push(self.own(vector))
            return self.reduce(lambda _: bend, weighted=True), pull

        def finish(pull: PyTree) -> PyTree:
            return self.reduce(lambda _: fast_backward(pull), weighted=True)

        if self.objective.regularizer is None:
            return Halves(begin, finish)
        penalty = undivided(derivatives.hessian(self.penalty, point))

        def begin_both(vector: PyTree) -> tuple[Array, PyTree]:
            (bend, pull), (more, image) = begin(vector), penalty.begin(vector)
            return bend + more, (pull, image)

        return Halves(begin_both, lambda both: tree.add(finish(both[0]), both[1]))

    def quadratic_form(self, point: PyTree) -> Callable[[PyTree], Array]:
        """`v -> vᵀCv` for the Gauss-Newton matrix, without a backward pass."""

        def build(piece: PyTree) -> Callable[[PyTree], Array]:
            forward, loss_curvature, _ = self._gauss_newton_factors(self.own(point), piece)

            def form(vector: PyTree) -> Array:
                change = forward(vector)
                return tree.dot(change, loss_curvature(change))

            return form

        form = self.prepare(build, weighted=True)
        if self.objective.regularizer is None:
            return form
        penalty_product = derivatives.hessian(self.penalty, point)
        return lambda vector: form(vector) + tree.dot(vector, penalty_product(vector))

    def may_be_indefinite(self, kind: str | None) -> bool:
        return kind in ("hessian", "finite_difference") or isinstance(self.objective, Plain)

    def _hessian(self, point: PyTree, piece: PyTree) -> Operator:
        return derivatives.hessian(lambda x: self._weighted_loss(x, piece), point)

    def _gauss_newton(self, point: PyTree, piece: PyTree) -> Operator:
        forward, loss_curvature, backward = self._gauss_newton_factors(point, piece)
        return lambda vector: backward(loss_curvature(forward(vector)))

    def _gauss_newton_factors(self, point: PyTree, piece: PyTree) -> tuple[Operator, ...]:
        """J, H_L and Jᵀ."""
        outputs = self.outputs(point, piece)
        leaves, structure = jax.tree.flatten(outputs)

        def float_outputs(x: PyTree) -> list[Array]:
            return [leaf for leaf in jax.tree.leaves(self.outputs(x, piece)) if tree.is_float(leaf)]

        def loss_of(floats: list[Array]) -> Array:
            remaining = iter(floats)
            merged = [next(remaining) if tree.is_float(leaf) else leaf for leaf in leaves]
            return self.weight * tree.total(
                self.objective.losses(jax.tree.unflatten(structure, merged), piece)
            )

        floats, forward, backward = derivatives.linearize(float_outputs, point)
        if isinstance(self.objective, LeastSquares):
            return forward, functools.partial(tree.scale, self.weight), backward
        return forward, derivatives.hessian(loss_of, floats), backward

    def for_example(self, function: Callable[[PyTree], PyTree], piece: PyTree) -> PyTree:
        """`function` of each example, handed to it as a batch of one, stacked."""
        one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), piece)
        each = self.objective.count_losses(self.space.params(self.space.point), one, self.kwargs)
        if each * batches.count_rows(self.batch) * replicas.count(self.axis_name) != self.count:
            raise ValueError(
                f"One example of this separable objective gives {each} losses, and the whole "
                f"batch {self.count}. Put everything that is per example into the batch."
            )
        return jax.vmap(function)(jax.tree.map(lambda leaf: jnp.asarray(leaf)[:, None], piece))

    def squared_gradients(self, point: PyTree) -> PyTree:
        """The squared gradients of the examples' losses, reduced as the losses are."""
        if not self.objective.separable:
            raise ValueError(
                "Per-example gradients need `krylax.Composite` or `krylax.LeastSquares` with "
                "`separable=True`. For other losses use `krylax.preconditioners.diagonal()`."
            )

        def squares(piece: PyTree) -> PyTree:
            gradients = self.for_example(
                lambda one: jax.grad(self.loss)(self.own(point), one), piece
            )
            return jax.tree.map(lambda leaf: jnp.sum(leaf * leaf, axis=0), gradients)

        def in_chunks(piece: PyTree) -> PyTree:
            rows = max(1, _ENTRIES_AT_ONCE // tree.size(point))
            return batches.Pieces(piece, rows).sum(squares)

        return self.reduce(in_chunks)


def _fast(function: Callable, like: PyTree) -> Callable:
    return fast_convolutions(fast_narrow_layers(function, like))


def _at_unit_scale(product: Operator) -> Operator:
    """Keeps a vector of any size within the narrow range of a 16-bit model."""

    def scaled(vector: PyTree) -> PyTree:
        unit, length = tree.normalize(vector)
        return tree.scale(length, product(unit))

    return scaled
