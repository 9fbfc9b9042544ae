"""`whitened_descent` on a noisy regression whose least loss is known."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import krylax
from experiments.problems import architectures
from krylax._src import tree
from krylax._src.preconditioners.matrices import Stacks
from krylax._src.status import find_info
from tests.helpers import assert_close, flat, normal, stepper

STEPS, NOISE = 600, 0.1
LEAST = 0.5 * NOISE**2
X = normal(0, STEPS, 64, 6) * np.geomspace(3, 0.3, 6, dtype=np.float32)
Y = np.tanh(X @ normal(1, 6, 3) / 3) @ normal(2, 3) + NOISE * normal(3, STEPS, 64)
START = {
    "hidden": {"w": 0.3 * normal(4, 6, 16), "b": np.zeros(16, np.float32)},
    "head": {"w": 0.25 * normal(5, 16, 1), "b": np.zeros(1, np.float32)},
}
USUAL = dict.fromkeys(("loss", "hidden", "head", "target", "rate", "wild"), 1) | {"constant": 0}


def outputs(params, x, case):
    hidden = jnp.tanh(case["hidden"] * (x @ params["hidden"]["w"] + params["hidden"]["b"]))
    return case["head"] * (hidden @ params["head"]["w"] + params["head"]["b"])[..., 0]


@functools.cache
def trainer(make=krylax.whitened_descent):
    """One program for every case."""

    def train(params, case):
        loss = krylax.Composite(
            lambda p, batch: outputs(p, batch[0], case),
            lambda z, batch: case["loss"] * 0.5 * (z - batch[1]) ** 2 + case["constant"],
        )
        optimizer = make(lambda count: case["rate"] * (1 - count / STEPS))

        def once(carry, batch):
            carry = stepper(loss, optimizer)(*carry, batch)
            error = outputs(carry[0], X[:20], case) / case["target"] - Y[:20]
            return carry, (0.5 * jnp.mean(error**2), find_info(carry[1]))

        y = (case["target"] * jnp.asarray(Y)).at[STEPS // 2].multiply(case["wild"])
        (params, _), (losses, infos) = jax.lax.scan(once, (params, optimizer.init(params)), (X, y))
        return params, losses, infos[0] if infos else None

    return jax.jit(train)


def run(params=START, make=krylax.whitened_descent, **changes):
    return trainer(make)(params, jax.tree.map(np.float32, USUAL | changes))


@pytest.mark.core
def test_it_nears_the_least_loss_with_one_product_in_sixteen_steps():
    _, losses, infos = run()
    assert losses[-1] < 1.1 * LEAST
    assert infos.products[16:].mean() == pytest.approx(1 / 16, abs=0.005)
    assert 0 < infos.rate[0] < 0.3 * infos.rate[20]


def test_without_a_schedule_it_comes_close():
    assert run(make=lambda _: krylax.whitened_descent())[1][-50:].mean() < 1.2 * LEAST


@pytest.mark.parametrize(
    "changes", [{"loss": 2.0**-40}, {"loss": 2.0**40}, {"constant": 100}], ids=str
)
def test_the_losss_units_and_a_constant_in_it_do_not_matter(changes):
    assert_close(run(**changes)[2].rate[:12], run()[2].rate[:12], 0.02)
    assert run(**changes)[1][-1] < 1.1 * LEAST


def test_the_scale_of_each_layers_weights_does_not_matter():
    factors = {"hidden": 2.0**10, "head": 2.0**-10}
    start = {name: optax.tree.scale(1 / factors[name], layer) for name, layer in START.items()}
    assert_close(run(start, **factors)[1][:20], run()[1][:20], 1e-3)


def test_a_head_of_zeros_and_targets_in_raw_units():
    assert run(START | {"head": optax.tree.zeros_like(START["head"])})[1][-1] < 1.1 * LEAST
    by_adam = [run(make=optax.adam, target=1000, rate=rate)[1][-1] for rate in (0.001, 0.01, 0.1)]
    assert run(target=1000)[1][-1] < min(*by_adam, 1.5 * LEAST)


@pytest.mark.parametrize("plain", [False, True], ids=["composite", "plain"])
def test_a_loss_whose_curvature_is_all_in_a_kink(plain):
    """The Gauss-Newton matrix of the absolute error is zero, and with ReLU so is most of H."""

    def model(p, batch):
        return nn.relu(batch[0] @ p["hidden"]["w"] + p["hidden"]["b"]) @ p["head"]["w"][:, 0]

    composite = krylax.Composite(model, lambda z, batch: jnp.abs(z - batch[1]))
    loss = (lambda p, batch: composite(p, batch)) if plain else composite
    optimizer, exact = krylax.whitened_descent(), np.maximum(X[..., 0], 0) - np.abs(X[..., 1])

    def once(carry, batch):
        return stepper(loss, optimizer)(*carry, batch), loss(carry[0], batch)

    losses = jax.lax.scan(once, (START, optimizer.init(START)), (X, exact))[1]
    assert losses[-50:].mean() < 0.005 * losses[0]


def test_steps_grow_more_slowly_than_the_weights():
    optimizer = krylax.whitened_descent(lambda _: 1.0)

    def once(carry, _):
        return stepper(lambda w, batch: -jnp.sum(w), optimizer)(*carry, 0.0), carry[0][0, 0]

    w = jnp.ones((2, 2))
    sizes = jax.lax.scan(once, (w, optimizer.init(w)), length=2001)[1]
    # Steps of c √w give a parabola.
    assert sizes[2000] / sizes[1000] == pytest.approx(4, rel=0.1)


def test_fine_tuning_does_not_wreck_the_model_first():
    assert run(run()[0])[1].max() < 1.3 * LEAST


def test_one_wild_batch_does_little_harm():
    losses = run(wild=1e12)[1]
    assert losses[STEPS // 2 :].max() < 1.5 * run()[1][STEPS // 2 :].max()
    assert losses[-1] < 1.1 * LEAST


def test_a_rising_loss_lowers_the_rate():
    optimizer = krylax.whitened_descent()

    def loss(w, level):
        return level + jnp.sum(w)

    def once(carry, level):
        carry = stepper(lambda w, batch: loss(w, batch), optimizer)(*carry, level)
        return carry, krylax.info(carry[1]).rate

    w, levels = jnp.ones(2), np.maximum(np.arange(-100, 50, dtype=np.float32), 0) ** 2
    rates = jax.lax.scan(once, (w, optimizer.init(w)), 1e3 * levels)[1]
    assert rates[-1] < 0.1 * rates[99]


def test_weight_decay_is_decoupled_and_masked():
    def update(weight_decay):
        optimizer = krylax.whitened_descent(
            weight_decay=weight_decay, mask={"hidden": True, "head": False}
        )
        loss = krylax.LeastSquares(lambda p, batch: outputs(p, batch[0], USUAL) - batch[1])
        return stepper(loss, optimizer)(START, optimizer.init(START), (X[0], Y[0]))

    jitted = jax.jit(update)
    (plain, _), (decayed, state) = jitted(0.0), jitted(20.0)
    assert_close(decayed["head"], plain["head"], 0)
    shrunk = flat(plain["hidden"]) - 20 * krylax.info(state).rate * flat(START["hidden"])
    assert_close(decayed["hidden"], shrunk, 1e-6)
    assert_close(krylax.info(state).step_norm, np.linalg.norm(flat(decayed) - flat(START)), 1e-3)


def test_under_vmap_the_rare_work_stays_behind_a_test():
    optimizer, calls = krylax.whitened_descent(), []

    @jax.custom_jvp
    def counted(w):
        return w

    @counted.defjvp
    def count(primals, tangents):
        jax.debug.callback(lambda: calls.append(1))
        return primals[0], tangents[0]

    loss = krylax.LeastSquares(counted)
    step = jax.jit(jax.vmap(lambda w, state: optimizer.update(w, state, w, value_fn=loss)[1]))
    w = jnp.ones((3, 2))
    state = jax.vmap(optimizer.init)(w)
    for _ in range(10):
        state = step(w, state)
    jax.effects_barrier()
    assert calls
    calls.clear()
    for _ in range(6):
        state = step(w, state)
    jax.effects_barrier()
    assert not calls


def shapes_of(model, x):
    return jax.eval_shape(model.init, jax.random.key(0), x)


@pytest.mark.parametrize("width", [32, 128, 384, 2048])
def test_the_state_is_at_most_twice_adams_on_a_transformer(width):
    params = shapes_of(architectures.Transformer(65, width, 4), np.zeros((1, 64), int))
    state = jax.eval_shape(krylax.whitened_descent().init, params)
    assert tree.size(state) <= 4 * tree.size(params)


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        return nn.Dense(8)(nn.Dense(20)(nn.MultiHeadDotProductAttention(2)(x))), None


def test_attention_convolutions_and_scanned_layers_are_seen_as_matrices():
    scanned = nn.scan(Block, variable_axes={"params": 0}, split_rngs={"params": True}, length=3)
    params = {
        "blocks": jax.eval_shape(scanned().init, jax.random.key(0), jnp.ones((5, 8)), None),
        "convolution": shapes_of(nn.Conv(16, (3, 3)), jnp.ones((1, 4, 4, 4))),
    }
    stacks = Stacks(params)
    kernels = {k[:2]: n for k, n in zip(stacks.kinds, stacks.depths, strict=True) if k.is_kernel}
    assert kernels == {(8, 8): 12, (8, 20): 3, (20, 8): 3, (36, 16): 1}
