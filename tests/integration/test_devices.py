"""Forced host devices, two real processes, and lowering for accelerators."""

import functools
import inspect
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType

import krylax
from tests import helpers
from tests.helpers import (
    assert_close,
    every_optimizer,
    network,
    network_problem,
    stepper,
    train,
)

pytestmark = pytest.mark.usefixtures("x64", "all_devices")
STEPS = 6
# Long runs of CG amplify rounding error, and the order of a sum changes that.
SHORT = {"hessian_free": {"max_iterations": 8}}
ELEMENTWISE = ("conjugate_direction", "conjugate_gradient", "stochastic_meta_descent")
P = jax.P
SPECS = {"hidden": {"w": P(None, "model"), "b": P("model")}, "out": P("model")}


def build(name, **options):
    return helpers.build(name, **SHORT.get(name, {}), **options)


def objective(**options):
    def residuals(params, batch):
        return network(params, batch) - batch["y"]

    return krylax.LeastSquares(residuals, reduction="mean", **options)


def problem():
    return jax.tree.map(lambda x: np.asarray(x, float), network_problem(rows=64))


def placed(mesh, specs):
    params, batch = problem()
    shardings = jax.tree.map(lambda spec: jax.NamedSharding(mesh, spec), specs)
    return jax.device_put(params, shardings), jax.device_put(
        batch, jax.NamedSharding(mesh, P("data"))
    )


def several_steps(optimizer, loss, params, batch):
    step, carry = stepper(loss, optimizer), (params, optimizer.init(params))
    return jax.lax.fori_loop(0, STEPS, lambda _, carry: step(*carry, batch), carry)


@functools.cache
def on_one_device(name):
    return jax.jit(functools.partial(several_steps, build(name), objective()))(*problem())[0]


@every_optimizer()
@pytest.mark.slow
def test_sharded_data_and_parameters(name):
    mesh = jax.make_mesh((2, 2), ("data", "model"), (AxisType.Auto,) * 2)
    run = jax.jit(functools.partial(several_steps, build(name), objective()))
    params, state = run(*placed(mesh, SPECS))
    assert_close(params, on_one_device(name), 1e-6)
    if name in ("adaptive_krylov", "hessian_free", "conjugate_gradient", "whitened_descent"):
        vectors = [x for path, x in jax.tree.leaves_with_path(state) if "'w'" in str(path[-1])]
        assert vectors
        assert not any(vector.is_fully_replicated for vector in vectors)


@every_optimizer()
@pytest.mark.slow
def test_explicitly_sharded_data(name):
    mesh = jax.make_mesh((4,), ("data",), (AxisType.Explicit,))
    expected = on_one_device(name)
    with jax.set_mesh(mesh):
        run = jax.jit(functools.partial(several_steps, build(name), objective()))
        assert_close(run(*placed(mesh, P()))[0], expected, 1e-6)


@every_optimizer()
def test_explicitly_sharded_parameters_and_microbatches(name):
    loss = krylax.LeastSquares(lambda w, x: jnp.tanh(x @ w) - 0.5, microbatch_size=6)
    w, x = 0.1 * problem()[0]["hidden"]["w"], problem()[1]["x"]
    mesh = jax.make_mesh((2, 2), ("data", "model"), (AxisType.Explicit,) * 2)
    split = [jax.NamedSharding(mesh, spec) for spec in (P(None, "model"), P("data"))]
    w, x = jax.device_put([w, x], split)
    optimizer = build(name)
    found = jax.eval_shape(stepper(loss, optimizer), w, optimizer.init(w), x)[0]
    assert found.sharding.spec == P(None, "model")


def local_steps(name, loss, params, batch):
    optimizer = build(name, axis_name="data")

    def step(_, carry):
        params, state = carry
        grads = jax.grad(lambda p: jax.lax.pmean(loss(p, batch), "data"))(params)
        updates, state = optimizer.update(grads, state, params, value_fn=loss, batch=batch)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, STEPS, step, (params, optimizer.init(params)))[0]


@every_optimizer()
@pytest.mark.slow
def test_shard_map(name):
    mesh = jax.make_mesh((4,), ("data",), (AxisType.Auto,))
    local = functools.partial(local_steps, name, objective(microbatch_size=6))
    run = jax.jit(jax.shard_map(local, mesh=mesh, in_specs=(P(), P("data")), out_specs=P()))
    assert_close(run(*placed(mesh, P())), on_one_device(name), 1e-6)


@pytest.mark.parametrize("name", ["adaptive_krylov", "levenberg_marquardt"])
@pytest.mark.slow
def test_pmap(name):
    params, batch = problem()
    batch = jax.tree.map(lambda x: x.reshape(4, 16, *x.shape[1:]), batch)
    local = functools.partial(several_steps, build(name, axis_name="data"), objective())
    found = jax.pmap(local, "data", in_axes=(None, 0))(params, batch)[0]
    for replica in (0, 3):
        own = jax.tree.map(lambda x, i=replica: np.asarray(x)[i], found)
        assert_close(own, on_one_device(name), 1e-6)


def test_shard_map_without_an_axis_name_is_refused():
    mesh = jax.make_mesh((4,), ("data",), (AxisType.Auto,))
    local = functools.partial(several_steps, krylax.krylov_subspace(), objective())
    with pytest.raises(ValueError, match="axis_name"):
        jax.shard_map(local, mesh=mesh, in_specs=(P(), P("data")), out_specs=P())(*problem())


def test_a_loss_that_reduces_over_the_axis_is_refused():
    def loss(params, batch):
        return jax.lax.pmean(objective()(params, batch), "data")

    mesh = jax.make_mesh((4,), ("data",), (AxisType.Auto,))
    local = functools.partial(several_steps, krylax.krylov_subspace(axis_name="data"), loss)
    with pytest.raises(ValueError, match="already reduces"):
        jax.shard_map(local, mesh=mesh, in_specs=(P(), P("data")), out_specs=P())(*problem())


def collectives(text):
    return re.findall(r" (all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\(", text)


@pytest.mark.parametrize("microbatch_size", [None, 16])
def test_a_data_parallel_product_is_one_all_reduce(microbatch_size):
    mesh = jax.make_mesh((4,), ("data",), (AxisType.Auto,))
    loss = objective(microbatch_size=microbatch_size)
    product = jax.jit(lambda params, batch: krylax.curvature(loss, params, batch=batch)(params))
    assert collectives(product.lower(*placed(mesh, P())).compile().as_text()) == ["all-reduce"]


def test_sharded_vectors_are_never_gathered():
    mesh = jax.make_mesh((1, 4), ("data", "model"), (AxisType.Auto,) * 2)
    run = jax.jit(functools.partial(several_steps, krylax.krylov_subspace(), objective()))
    assert set(collectives(run.lower(*placed(mesh, SPECS)).compile().as_text())) == {"all-reduce"}


@pytest.mark.slow
def test_two_processes_take_one_devices_steps(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.integration.test_devices", address, str(tmp_path)]
    workers = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for rank in range(2):
        with np.load(tmp_path / f"{rank}.npz") as found:
            assert_close(list(found.values()), on_one_device("adaptive_krylov"), 1e-6)


@every_optimizer()
def test_the_step_lowers_for_accelerators(name):
    params, batch = network_problem()
    optimizer = build(name)
    export = jax.export.export(jax.jit(stepper(objective(), optimizer)), platforms=["cuda", "tpu"])
    text = export(params, optimizer.init(params), batch).mlir_module()
    assert "callback" not in text
    assert "optimization_barrier" not in text


@every_optimizer()
def test_the_solvers_own_products_ask_for_full_precision(name):
    """The model has no product, and some optimizers have none without a preconditioner."""
    takes_one = "preconditioner" in inspect.signature(getattr(krylax, name)).parameters
    options = [{}, {"preconditioner": krylax.preconditioners.kronecker()}] if takes_one else [{}]
    w, products = {"w": jnp.ones((3, 2))}, []
    for optimizer in (build(name, **each) for each in options):
        step = jax.jit(stepper(krylax.LeastSquares(lambda p, batch: jnp.sin(p["w"])), optimizer))
        lines = step.lower(w, optimizer.init(w), 0).as_text().splitlines()
        products += [line for line in lines if "dot_general" in line]
    assert bool(products) != (name in ELEMENTWISE)
    assert all("HIGHEST" in line for line in products)


def work(address, folder, rank):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("data",), (AxisType.Auto,))
    (params, batch), optimizer = placed(mesh, P()), krylax.adaptive_krylov()
    step = jax.jit(stepper(objective(), optimizer))
    params, _ = train(step, params, jax.jit(optimizer.init)(params), batch, STEPS)
    np.savez(f"{folder}/{rank}.npz", *jax.tree.leaves(jax.device_get(params)))


if __name__ == "__main__":
    work(*sys.argv[1:])
