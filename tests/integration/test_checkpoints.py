"""Saved states. `python -m tests.integration.test_checkpoints` adds the missing fixtures."""

import functools
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import flax.serialization
import jax
import orbax.checkpoint as ocp
import pytest

import krylax
from tests.helpers import (
    NAMES,
    assert_same_bits,
    build,
    every_optimizer,
    network_loss,
    network_problem,
    stepper,
    train,
)

FIXTURES = Path(__file__).parents[1] / "fixtures" / "states-1"
PARAMS, BATCH = network_problem()
FORMATS = ("pickle", "msgpack", "orbax")

# Options that give a state another layout.
VARIANTS = {
    "newton-in-region": lambda: krylax.newton(trust_region=True),
    "hessian_free-kronecker": lambda: krylax.hessian_free(
        preconditioner=krylax.preconditioners.kronecker()
    ),
}


def named(name):
    return VARIANTS[name]() if name in VARIANTS else build(name)


@functools.cache
def trainer(name):
    step = jax.jit(stepper(network_loss(), named(name)))
    return lambda carry: train(step, *carry, BATCH, 3)


def fresh(name):
    return PARAMS, named(name).init(PARAMS)


def continue_all(folder):
    with ocp.StandardCheckpointer() as checkpointer:
        for name in NAMES:
            restored = [
                pickle.loads((folder / f"{name}.pickle").read_bytes()),
                flax.serialization.from_bytes(
                    fresh(name), (folder / f"{name}.msgpack").read_bytes()
                ),
                checkpointer.restore(folder / f"{name}.orbax", fresh(name)),
            ]
            ends = [trainer(name)(jax.device_get(carry)) for carry in restored]
            (folder / f"{name}.end").write_bytes(pickle.dumps(ends))


@pytest.mark.slow
def test_a_restored_run_continues_bit_for_bit_in_a_new_process(tmp_path, all_devices):
    saved = {name: trainer(name)(fresh(name)) for name in NAMES}
    with ocp.StandardCheckpointer() as checkpointer:
        for name, carry in saved.items():
            (tmp_path / f"{name}.pickle").write_bytes(pickle.dumps(carry))
            (tmp_path / f"{name}.msgpack").write_bytes(flax.serialization.to_bytes(carry))
            checkpointer.save(tmp_path / f"{name}.orbax", carry)
    command = [sys.executable, "-m", "tests.integration.test_checkpoints", str(tmp_path)]
    subprocess.run(command, check=True)
    for name, carry in saved.items():
        ends = pickle.loads((tmp_path / f"{name}.end").read_bytes())
        assert_same_bits(ends, [trainer(name)(carry)] * len(FORMATS))


@every_optimizer()
@pytest.mark.core
def test_released_states_still_open(name):
    """A failure here needs a migration, never a new fixture."""
    stored = (FIXTURES / f"{name}.msgpack").read_bytes()
    layout = flax.serialization.to_state_dict(fresh(name))
    chex.assert_trees_all_equal_shapes_and_dtypes(
        flax.serialization.msgpack_restore(stored), layout
    )
    carry = flax.serialization.from_bytes(fresh(name), stored)
    assert_same_bits(pickle.loads((FIXTURES / f"{name}.pickle").read_bytes()), carry)
    following = trainer(name)(carry)
    assert krylax.info(following[1]).value < krylax.info(carry[1]).value


@pytest.mark.parametrize("name", VARIANTS)
def test_released_states_of_other_layouts_still_open(name):
    test_released_states_still_open(name)


@pytest.mark.parametrize("name", ["martens", "diagonal", "jacobi", "nystrom"])
def test_released_preconditioner_states_keep_their_layout(name):
    stored = flax.serialization.msgpack_restore((FIXTURES / "extras.msgpack").read_bytes())
    layout = flax.serialization.to_state_dict(extras())
    for part in (name, "batch size"):
        chex.assert_trees_all_equal_shapes_and_dtypes(stored[part], layout[part])


def extras():
    names = ("martens", "diagonal", "jacobi", "nystrom")
    states = {name: getattr(krylax.preconditioners, name)().init(PARAMS) for name in names}
    return states | {"batch size": krylax.BatchSizeController(1, 2).init()}


def add_missing_fixtures():
    FIXTURES.mkdir(parents=True, exist_ok=True)
    if not (FIXTURES / "extras.msgpack").exists():
        (FIXTURES / "extras.msgpack").write_bytes(flax.serialization.to_bytes(extras()))
    for name in (*NAMES, *VARIANTS):
        if not (FIXTURES / f"{name}.msgpack").exists():
            carry = jax.device_get(trainer(name)(fresh(name)))
            (FIXTURES / f"{name}.msgpack").write_bytes(flax.serialization.to_bytes(carry))
            (FIXTURES / f"{name}.pickle").write_bytes(pickle.dumps(carry))


if __name__ == "__main__":
    continue_all(Path(sys.argv[1])) if sys.argv[1:] else add_missing_fixtures()
