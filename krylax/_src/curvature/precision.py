"""Matrix products in full precision, where rounded ones would spoil an exact method."""

import contextlib

import jax


def full() -> contextlib.AbstractContextManager:
    """By default TPUs and recent GPUs round float32 operands. A user's own choice is kept."""
    if jax.config.values["jax_default_matmul_precision"] is not None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")
