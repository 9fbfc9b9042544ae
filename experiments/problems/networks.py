"""The Flax networks, and their classification loss."""

from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array

import krylax


def small_uniform(key: Array, shape: Sequence[int], dtype: Any = jnp.float32) -> Array:
    """U[-0.3, 0.3], as in both Schraudolph and Graepel and Mizutani and Demmel."""
    return jax.random.uniform(key, shape, dtype, -0.3, 0.3)


class MLP(nn.Module):
    """Dense layers with a linear last one. `init_fn`, if given, draws weights and biases."""

    widths: Sequence[int]
    activation: Callable = nn.relu
    init_fn: Callable | None = None
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: Array) -> Array:
        options: dict[str, Any] = {"param_dtype": self.dtype}
        if self.init_fn:
            options |= {"kernel_init": self.init_fn, "bias_init": self.init_fn}
        for width in self.widths[:-1]:
            x = self.activation(nn.Dense(width, **options)(x))
        return nn.Dense(self.widths[-1], **options)(x)


class CNN(nn.Module):
    """Convolutions of (channels, size, padding), each with ReLU and 2 by 2 max-pooling."""

    convolutions: Sequence[tuple[int, int, str]]
    widths: Sequence[int]

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for channels, size, padding in self.convolutions:
            x = nn.relu(nn.Conv(channels, (size, size), padding=padding)(x))
            rows, height, width, _ = x.shape
            x = x.reshape(rows, height // 2, 2, width // 2, 2, channels).max(axis=(2, 4))
        return MLP(self.widths)(x.reshape(len(x), -1))


def cross_entropy(logits: Array, batch: dict[str, Array]) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch["y"])


def classifier(apply: Callable, **options: Any) -> krylax.Composite:
    return krylax.Composite(
        lambda params, batch: apply(params, batch["x"]), cross_entropy, **options
    )


def accuracy(logits: Any, batch: dict[str, Any]) -> Array:
    return jnp.mean(logits.argmax(-1) == batch["y"])


def weight_decay(strength: float) -> Callable[[Any], Array]:
    """The regularizer whose gradient is `strength` times the weights."""
    return lambda params: 0.5 * strength * optax.tree.sum(jax.tree.map(jnp.square, params))
