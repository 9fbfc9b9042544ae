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
from krylax._src.control import layer_rates
from krylax._src.preconditioners import kronecker
from krylax._src.status import find_info
from tests.helpers import assert_close, assert_same_bits, flat, normal, stepper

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
def trainer(make=krylax.whitened_descent, with_loss=True):
    """One program for every case."""

    def train(params, case):
        loss = krylax.Composite(
            lambda p, batch: outputs(p, batch[0], case),
            lambda z, batch: case["loss"] * 0.5 * (z - batch[1]) ** 2 + case["constant"],
        )
        optimizer = make(lambda count: case["rate"] * (1 - count / STEPS))

        def once(carry, batch):
            carry = stepper(loss, optimizer, with_loss)(*carry, batch)
            error = outputs(carry[0], X[:20], case) / case["target"] - Y[:20]
            return carry, (0.5 * jnp.mean(error**2), find_info(carry[1]))

        y = (case["target"] * jnp.asarray(Y)).at[STEPS // 2].multiply(case["wild"])
        (params, _), (losses, infos) = jax.lax.scan(once, (params, optimizer.init(params)), (X, y))
        return params, losses, infos[0] if infos else None

    return jax.jit(train)


def run(params=START, make=krylax.whitened_descent, with_loss=True, **changes):
    return trainer(make, with_loss)(params, jax.tree.map(np.float32, USUAL | changes))


@pytest.mark.core
def test_it_nears_the_least_loss_with_one_product_in_sixteen_steps():
    _, losses, infos = run()
    assert losses[-1] < 1.1 * LEAST
    assert infos.products[16:].mean() == pytest.approx(1 / 16, abs=0.005)
    assert 0 < infos.rate[0] < 0.3 * infos.rate[20]


@pytest.mark.core
def test_it_does_so_with_nothing_but_gradients():
    _, losses, infos = run(with_loss=False)
    assert losses[-1] < 1.1 * LEAST
    assert not infos.products.any()


def test_without_a_schedule_it_comes_close():
    assert run(make=lambda _: krylax.whitened_descent())[1][-50:].mean() < 1.2 * LEAST


@pytest.mark.parametrize(
    "changes", [{"loss": 2.0**-40}, {"loss": 2.0**40}, {"constant": 100}], ids=str
)
def test_the_losss_units_and_a_constant_in_it_do_not_matter(changes):
    assert_close(run(**changes)[2].step_norm[:12], run()[2].step_norm[:12], 0.02)
    assert run(**changes)[1][-1] < 1.1 * LEAST


def test_a_layer_moves_in_proportion_to_its_weights():
    start = START | {"hidden": optax.tree.scale(2.0**10, START["hidden"])}
    assert run(start, hidden=2.0**-10, with_loss=False)[1][-1] < 1.2 * LEAST


def test_the_few_rows_that_a_batch_touches_do_not_take_the_whole_tables_step():
    optimizer, table = krylax.whitened_descent(), jnp.ones((4000, 16))
    one_row, _ = optimizer.update((0 * table).at[0].set(1), optimizer.init(table), table)
    all_rows, _ = optimizer.update(table, optimizer.init(table), table)
    assert abs(one_row).max() < 2 * abs(all_rows).max()


def test_a_layer_that_starts_near_zero_learns():
    start = START | {"head": optax.tree.scale(1e-9, START["head"])}
    assert run(start, with_loss=False)[1][100] < 2 * run(with_loss=False)[1][100]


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


def test_tables_of_embeddings_grow_from_near_zero_and_do_not_run_away():
    random = np.random.default_rng(0)
    truth = random.normal(size=(2, 1500, 4)) / 2**0.5
    pairs = (1500 * random.random((2, 601, 512)) ** 3).astype(int)  # with a long tail of rare rows
    ratings = jnp.sum(truth[0, pairs[0]] * truth[1, pairs[1]], -1) + 0.3 * normal(1, 601, 512)

    def loss(tables, t):
        users, items = (
            table[jnp.asarray(rows)[t]] for table, rows in zip(tables, pairs, strict=True)
        )
        return jnp.mean((jnp.sum(users * items, -1) - ratings[t]) ** 2)

    optimizer = krylax.whitened_descent(optax.linear_schedule(1.0, 0.0, 600))
    points, _ = descend(optimizer, jax.grad(loss), [*(1e-3 * normal(2, 2, 1500, 8))], 600)
    assert loss([table[-1] for table in points], 600) < 2 * 0.3**2


def test_a_deep_siren_is_not_wrecked():
    """Its weights are a twentieth of the usual size, and its output is noise once they triple."""
    model, x = architectures.Siren((96,) * 6 + (1,)), jnp.tanh(normal(0, 400, 128, 2))
    y = jnp.sin(9 * x[..., :1] * x[..., 1:]) + 0.3 * normal(1, 400, 128, 1)

    def loss(params, t):
        return jnp.mean((model.apply(params, x[t]) - y[t]) ** 2)

    optimizer = krylax.whitened_descent(optax.linear_schedule(1.0, 0.0, 400))

    def once(carry, t):
        return stepper(loss, optimizer, False)(*carry, t), loss(carry[0], t)

    start = model.init(jax.random.key(0), x[0])
    losses = jax.lax.scan(once, (start, optimizer.init(start)), jnp.arange(400))[1]
    assert losses[-20:].mean() < 1.5 * 0.3**2


def test_fine_tuning_does_not_wreck_the_model_first():
    assert run(run()[0])[1].max() < 1.3 * LEAST


@pytest.mark.parametrize("with_loss", [True, False])
def test_one_wild_batch_does_little_harm(with_loss):
    losses = run(wild=1e12, with_loss=with_loss)[1]
    assert losses[STEPS // 2 :].max() < 1.5 * run(with_loss=with_loss)[1][STEPS // 2 :].max()
    assert losses[-1] < 1.1 * LEAST


def descend(optimizer, gradient, params, steps, **given):
    """Every point and state on the way. `gradient` takes the parameters and the step's number."""

    def once(carry, t):
        updates, state = optimizer.update(gradient(carry[0], t), carry[1], carry[0], **given)
        return ((optax.apply_updates(carry[0], updates), state),) * 2

    return jax.lax.scan(once, (params, optimizer.init(params)), jnp.arange(steps))[1]


def test_the_losss_value_steers_nothing():
    def end(drift):
        def once(carry, t):
            loss = lambda w, batch: jnp.sum((w - 3) ** 2) + drift * batch**2  # noqa: E731
            return stepper(loss, optimizer)(*carry, t), None

        optimizer, w = krylax.whitened_descent(), jnp.ones(2)
        return jax.lax.scan(once, (w, optimizer.init(w)), jnp.arange(60.0))[0][0]

    assert_same_bits(jax.jit(end)(1e3), jax.jit(end)(0.0))


def test_a_product_that_is_not_finite_only_leaves_the_cap():
    def ends(**given):
        return descend(krylax.whitened_descent(), lambda w, _: w - 3, jnp.ones(2), 30, **given)

    points, states = ends(value_fn=lambda w: jnp.sum(jnp.abs(w - jax.lax.stop_gradient(w)) ** 1.5))
    assert_close(points, ends()[0], 1e-6)
    assert not states.info.status.any()


def test_a_curvature_of_minus_infinity_leaves_the_cap_too():
    old = layer_rates.start(kronecker.stacks_of(jnp.ones(2)), jnp.float32)._replace(cap=0.01)
    assert layer_rates.measured(old, 1.0, -jnp.inf, True).cap == np.float32(0.01)


def test_negative_curvature_caps_nothing():
    def points(**given):
        return descend(krylax.whitened_descent(), lambda w, _: -w, jnp.full(2, 1e-3), 30, **given)[
            0
        ]

    assert_close(points(value_fn=lambda w: -0.5 * jnp.sum(w**2)), points(), 1e-6)


def test_a_layer_with_no_gradient_rests_and_forgets_nothing():
    noise = normal(0, 200, 2, 40, 100)

    def gradient(params, t):
        busy, idle = jnp.asarray(noise)[t]
        return [params[0] + busy, jnp.where(t < 30, params[1] + idle, 0)]

    points, states = descend(krylax.whitened_descent(weight_decay=0.1), gradient, [*noise[0]], 200)
    seen = states.memory.whitening
    assert_same_bits(points[1][-1], points[1][29])
    assert_same_bits(seen.running_sum[1][-1], seen.running_sum[1][29])
    for part in jax.tree.leaves((seen.usual, seen.factors)):
        assert_same_bits(part[-1, 1], part[31, 1])  # after the roots of its last gradients
        assert not np.array_equal(part[-1, 0], part[29, 0])


@pytest.mark.parametrize("other", [1.0, 0.0])
def test_a_layer_that_seldom_has_a_gradient_is_still_whitened(other):
    uneven = jnp.diag(jnp.array([10.0, 1.0]))

    def gradient(params, t):
        return [jnp.full(1, other), jnp.where((t > 20) & (t % 8 == 0), uneven, 0)]

    points, _ = descend(krylax.whitened_descent(), gradient, [jnp.ones(1), jnp.ones((2, 2))], 202)
    step = points[1][200] - points[1][199]
    assert step[1, 1] / step[0, 0] == pytest.approx(1, rel=0.1)


def test_the_rate_rises_again_when_the_task_changes_late():
    noise = 0.1 * normal(0, 5100, 8)

    def gradient(w, t):
        return w - jnp.where(t < 5000, 1, 3) + jnp.asarray(noise)[t]

    points, _ = descend(krylax.whitened_descent(), gradient, jnp.ones(8), 5100)
    assert_close(points[4999], np.ones(8), 0.05)
    assert_close(points[-1], np.full(8, 3), 0.1)


def test_a_layer_with_a_small_effect_gets_a_higher_floor():
    noise = jnp.asarray(normal(0, 300, 4, 4))
    start = [jnp.ones((4, 4))] * 2

    def gradient(params, t):
        return [size * (w - 1 + 0.01 * noise[t]) for size, w in zip((1, 100), params, strict=True)]

    rates = descend(krylax.whitened_descent(), gradient, start, 300)[1].memory.pacing.rates
    assert np.median(rates[100:, 0] / rates[100:, 1]) > 1.5


def first_steps(params):
    optimizer = krylax.whitened_descent()
    updates, _ = optimizer.update(
        jax.tree.map(jnp.ones_like, params), optimizer.init(params), params
    )
    return np.array([np.sqrt(np.mean(np.square(update))) for update in updates])


def test_layers_share_a_unit_unless_their_sizes_are_far_apart():
    _, *sizes = first_steps(
        [jnp.ones((200, 200)), *(jnp.full((8, 8), x) for x in (0.5, 2.0, 30.0))]
    )
    assert sizes[1] == pytest.approx(sizes[0], rel=0.01)
    assert 4.9 < sizes[2] / sizes[0] < 10.1  # A small effect can double a rate.


def test_a_bias_at_zero_moves_no_further_than_its_small_matrix():
    matrix, bias = first_steps([jnp.full((64, 64), 0.02), jnp.zeros(64)])
    assert bias <= 2.01 * matrix  # The bias has less effect, which doubles its rate.


def test_the_warm_up_ends_early_only_where_the_gradients_agree():
    def rate(gradient):
        return descend(krylax.whitened_descent(), gradient, jnp.ones(2000), 30)[1].info.rate[-1]

    assert rate(lambda w, _: w - 100) == pytest.approx(0.06)
    assert rate(lambda w, t: jnp.asarray(normal(0, 30, 2000))[t]) == pytest.approx(0.006)


def test_weights_that_have_grown_take_a_smaller_share_of_noise():
    noise = jnp.asarray(normal(0, 400, 2000))

    def gradient(w, t):
        return jnp.where(t < 60, w - 100, noise[t])

    points, states = descend(krylax.whitened_descent(), gradient, jnp.ones(2000), 400)
    assert points[59].mean() > 30
    assert np.median(states.memory.pacing.rates[200:, 0] / states.info.rate[200:]) < 0.5


def test_a_schedule_means_the_same_when_it_is_injected():
    schedule, w = optax.linear_schedule(1.0, 0.0, 100), jnp.ones((2, 3))
    injected = optax.inject_hyperparams(krylax.whitened_descent)(learning_rate=schedule)
    ends = [
        descend(each, lambda w, _: w - 9, w, 40)[0]
        for each in (injected, krylax.whitened_descent(schedule))
    ]
    assert_close(*ends, 1e-5)


def test_no_field_of_the_state_has_a_hyperparameters_name():
    state = optax.inject_hyperparams(krylax.whitened_descent)().init(jnp.ones(2))
    assert all(optax.tree.get(state, name) is value for name, value in state.hyperparams.items())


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
    for _ in range(5):  # The sixteenth step measures again.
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


def test_after_the_warm_up_the_rate_falls_only_where_steps_overshoot():
    def last_rate(gradient):
        return descend(krylax.whitened_descent(), gradient, jnp.ones(20_000), 900)[1].info.rate[-1]

    assert last_rate(lambda w, _: w - jnp.linspace(1.4, 1.6, 20_000)) < 0.3 * 0.06
    assert last_rate(lambda w, t: jnp.asarray(normal(0, 900, 20_000))[t]) > 0.7 * 0.06


def test_a_gradient_that_collapses_through_every_size_leaves_the_state_finite():
    signs = jnp.sign(normal(0, 12, 100, 16)) * (np.arange(100) < 50)[:, None]

    def is_finite(size):
        gradient = lambda w, t: signs[t] * jnp.where(t == 11, size, 1)  # noqa: E731
        return tree.all_finite(
            descend(krylax.whitened_descent(), gradient, jnp.ones((100, 16)), 12)
        )

    assert jax.jit(jax.vmap(is_finite))(jnp.geomspace(1e-21, 1e-17, 100)).all()


@pytest.mark.parametrize("size", [1e-14, 1, 1e11])
def test_the_concentration_of_one_row_does_not_depend_on_its_size(size):
    stacks = kronecker.stacks_of([jnp.zeros((100, 16)), jnp.zeros(3)])
    lines = [16 * size**2 * jnp.eye(1, 100), jnp.ones((1, 3))]
    assert_close(layer_rates.concentration(stacks, lines), [(100 / (1 + 2 / 16)) ** 0.5, 1], 1e-5)
