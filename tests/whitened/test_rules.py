"""Each rule of `whitened_descent`, on gradients that are made to call for it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import krylax
from experiments.problems import architectures
from krylax._src.core import tree
from krylax._src.whitened import caps, direction, layouts
from tests.helpers import assert_close, assert_same_bits, descend, normal, noting_derivatives

STEPS = 400
SHAPES = {"square": (12, 12), "table": (200, 16), "vector": (30,)}
START = {name: 0.2 * normal(i, *shape) for i, (name, shape) in enumerate(SHAPES.items())}
NOISE = {name: normal(9, STEPS, *shape) for name, shape in SHAPES.items()}
NEAR = {name: w + 0.1 * normal(7, *w.shape) for name, w in START.items()}
LATER = np.arange(STEPS) >= 200
each_leaf = pytest.mark.parametrize("name", SHAPES)


@jax.jit
def _run(start, target, noise, gate, rates, decay):
    def gradient(params, t):
        def own(w, target, noise, gate):
            return jnp.where(gate[t] == 0, 0, gate[t] * (w - target + noise[t]))

        return jax.tree.map(own, params, target, noise, gate)

    schedules = jax.tree.map(lambda rate: lambda t: rate[t], rates)
    optimizer = krylax.whitened_descent(schedules, weight_decay=decay, mask={"vector": False})
    points, states = descend(optimizer, gradient, start, STEPS)
    return points, states.info, krylax.step_sizes(states), tree.all_finite(states)


def run(start=(), target=0.0, noise=1.0, gate=1.0, rate=1.0, decay=0.0):
    """One program. The gradient is gate (w - target + noise); a dict sets only some leaves."""

    def spread(given, usual, shape):
        given = given if isinstance(given, dict) else dict.fromkeys(SHAPES, given)
        return {k: np.broadcast_to(np.float32(given.get(k, usual)), shape(k)) for k in SHAPES}

    points, info, sizes, is_finite = _run(
        START | dict(start),
        spread(target, 0, SHAPES.get),
        optax.tree.scale(np.float32(noise), NOISE),
        spread(gate, 1, lambda name: NOISE[name].shape),
        spread(rate, 1, lambda _: STEPS),
        np.float32(decay),
    )
    assert is_finite
    return jax.device_get((points, info, sizes))


def in_time(name, flags):
    return np.expand_dims(flags, tuple(range(1, NOISE[name].ndim)))


def half_of(name):
    return normal(5, *SHAPES[name]) > 0


@each_leaf
@pytest.mark.parametrize("since", [0, 200])
def test_pruned_weights_stay_where_they_are(name, since):
    kept = half_of(name) | in_time(name, np.arange(STEPS) < since)
    points = run(gate={name: kept})[0][name]
    moved = points[-1] != (points[since - 1] if since else START[name])
    np.testing.assert_array_equal(moved, half_of(name))


def test_the_rows_that_a_batch_misses_coast_on_and_then_stop():
    seen = (np.arange(200) > 0)[:, None] | in_time("table", np.arange(STEPS) < 100)
    row = run(gate={"table": seen})[0]["table"][:, 0]
    assert np.mean(row[101] != row[100]) > 0.8
    assert_same_bits(row[-1], row[-20])


@each_leaf
@pytest.mark.parametrize("mask", [-1e4, np.finfo(np.float32).min, -np.inf])
def test_a_mask_is_not_taken_for_a_size(name, mask):
    start, gate = {name: np.where(half_of(name), START[name], np.float32(mask))}, half_of(name)
    points, info, sizes = run(start, gate={name: gate}, decay=1e-3)
    assert not info.status.any()
    assert not np.isnan(points[name]).any()
    usual = run({name: np.where(gate, START[name], 0)}, gate={name: gate}, decay=1e-3)[2]
    for leaf in SHAPES:
        assert sizes[leaf].sum() == pytest.approx(usual[leaf].sum(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_an_infinite_entry_of_a_narrow_leaf_stops_nothing(dtype):
    optimizer, w = krylax.whitened_descent(), jnp.array([0, 0, -jnp.inf], dtype)
    updates, state = jax.jit(optimizer.update)(jnp.array([1, -1, 0], dtype), optimizer.init(w), w)
    assert np.sign(updates).tolist() == [-1, 1, 0]
    assert krylax.info(state).status == krylax.Status.OK


@each_leaf
def test_a_far_origin_does_not_lengthen_the_steps(name):
    near, far = (run({name: START[name] + x}, target={name: x})[2][name] for x in (1, 100))
    assert far.sum() == pytest.approx(near.sum(), rel=0.2)


@pytest.mark.slow
def test_a_mask_that_comes_later_is_not_taken_for_growth():
    optimizer, w = krylax.whitened_descent(), jnp.full(4, 0.2)
    update, gradient = jax.jit(optimizer.update), jnp.array([1.0, 1, 1, 0])
    state = update(gradient, optimizer.init(w), w)[1]
    masked, plain = (update(gradient, state, x)[0] for x in (w.at[3].set(-1e4), w))
    assert_close(masked, plain, 0.3)


@pytest.mark.parametrize("noise", [0.01, 0.3, 3.0])
@pytest.mark.parametrize("share", [0.1, 0.3])
def test_the_feedback_does_not_undo_the_learning_rate(noise, share):
    whole, braked = (run((), NEAR, noise, rate=rate)[2] for rate in (1, share))
    for name in SHAPES:
        for span in (slice(20), slice(100, 200)):
            assert braked[name][span].sum() < 1.5 * share * whole[name][span].sum()


def test_a_later_cut_of_the_learning_rate_is_a_brake_too():
    whole, cut = (run((), NEAR, 0.3, rate=rate)[2] for rate in (1, np.where(LATER, 0.1, 1)))
    assert cut["square"][LATER].sum() < 0.15 * whole["square"][LATER].sum()


def test_each_leaf_may_have_its_own_learning_rate():
    points, _, sizes = run(rate={"square": 0.0, "vector": 0.1})
    usual = run()[2]
    assert_same_bits(points["square"][-1], START["square"])
    assert sizes["vector"][0] == pytest.approx(0.1 * usual["vector"][0])
    assert sizes["table"][0] == pytest.approx(usual["table"][0])


@pytest.mark.parametrize(
    ("rates", "message"), [({"w": -1.0}, "learning_rate"), ({"v": 1.0}, "prefix")]
)
def test_a_wrong_learning_rate_is_named(rates, message):
    with pytest.raises(ValueError, match=message):
        optimizer, params = krylax.whitened_descent(rates), {"w": jnp.ones(2)}
        jax.eval_shape(lambda: optimizer.update(params, optimizer.init(params), params))


@each_leaf
def test_step_sizes_are_those_of_the_updates(name):
    points, _, sizes = run()
    steps = np.diff(points[name], axis=0).reshape(STEPS - 1, -1)
    assert_close(sizes[name][1:], np.sqrt(np.mean(steps**2, axis=1)), 1e-3)


def test_step_sizes_need_one_whitened_descent():
    with pytest.raises(ValueError, match="This has 0"):
        krylax.step_sizes(optax.sgd(1.0).init(START))


def test_weight_decay_is_decoupled_and_masked():
    (plain, *_), (decayed, info, _) = run(), run(decay=20)
    assert_same_bits(decayed["vector"][0], plain["vector"][0])
    shrunk = plain["square"][0] - 20 * info.rate[0] * START["square"]
    assert_close(decayed["square"][0], shrunk, 1e-6)
    length = np.sqrt(sum(np.sum((decayed[name][0] - START[name]) ** 2) for name in SHAPES))
    assert_close(info.step_norm[0], length, 1e-3)


@each_leaf
def test_a_layer_with_no_gradient_rests_and_forgets_nothing(name):
    # It wakes to so faint a gradient that only its old momentum and factors set the direction.
    gate = np.select([np.arange(STEPS) < 32, np.arange(STEPS) == 390], [1, -1e-3])
    target = {name: 30 * normal(7, *SHAPES[name])}
    points = run((), target, 0, {name: in_time(name, gate)}, decay=1e-3)[0][name]
    assert_same_bits(points[389], points[31])
    before, after = (points[t] - points[t - 1] for t in (31, 390))
    assert_close(after / np.linalg.norm(after), before / np.linalg.norm(before), 0.1)


@pytest.mark.parametrize("phase", [0, 1])
def test_a_layer_that_seldom_has_a_gradient_is_still_whitened(phase):
    t, uneven = np.arange(STEPS), np.geomspace(1, 10, 30)
    gate = ((t > 20) & (t % 8 == phase))[:, None] * uneven
    points = run({"vector": np.zeros(30, np.float32)}, 1e3, gate={"vector": gate})[0]["vector"]
    step = points[-1] - points[-9]
    assert step[-1] / step[0] < 2.5


@pytest.mark.slow
def test_the_rate_rises_again_when_the_task_changes_late():
    noise = jnp.asarray(0.1 * normal(0, 5100, 8))

    def gradient(w, t):
        return w - jnp.where(t < 5000, 1, 3) + noise[t]

    points, _ = descend(krylax.whitened_descent(), gradient, jnp.ones(8), 5100)
    assert_close(points[4999], np.ones(8), 0.05)
    assert_close(points[-1], np.full(8, 3), 0.1)


def test_pure_noise_meets_only_the_slow_start():
    _, info, sizes = run(noise=1e3)
    assert info.rate[4] == pytest.approx(0.1 * (100 / 55) ** 0.5 * info.rate[49], rel=0.01)
    assert sizes["table"][4] < 0.3 * sizes["table"][49]
    assert info.rate[-1] < 0.8 * info.rate[49]


def test_pure_noise_does_not_hold_a_rate_above_its_floor():
    noise = jnp.asarray(NOISE["table"])
    states = descend(krylax.whitened_descent(), lambda _, t: noise[t], START["table"], STEPS)[1]
    assert np.mean((states.memory.feedback.rates[:, 0] / states.info.rate)[100:]) < 1.3


def test_steady_gradients_let_a_layer_grow_ten_thousandfold():
    points = run(target={"square": 2000}, noise=0)[0]["square"]
    assert_close(points[-1], np.full((12, 12), 2000), 0.1)


@pytest.mark.parametrize(("name", "least", "most"), [("vector", 0, 17), ("table", 20, 25)])
def test_an_overshoot_cuts_the_momentum_of_all_but_a_table(name, least, most):
    """Left alone, a sum turns round log 2 / (1 - β) = 23 steps after its terms do."""
    pull, optimizer = normal(1, *SHAPES[name]), krylax.whitened_descent()
    states = descend(optimizer, lambda _, t: jnp.where(t < 350, pull, -pull), START[name], STEPS)[1]
    along = (states.memory.whitening.running_sum * pull).reshape(STEPS, -1).sum(1)
    assert least < np.argmax(along < 0) - 350 < most


def test_the_few_rows_that_a_batch_touches_do_not_take_the_whole_tables_step():
    one_row, all_rows = (
        run(gate={"table": gate})[0]["table"][0] - START["table"] for gate in (np.eye(200, 1), 1)
    )
    assert abs(one_row).max() < 2 * abs(all_rows).max()


def test_layers_share_a_unit_unless_it_would_swamp_one():
    def ratio(size):
        sizes = run({"square": np.full((12, 12), size, np.float32)})[2]
        return sizes["square"][0] / sizes["table"][0]

    assert ratio(0.1) == pytest.approx(ratio(30), rel=0.1)
    least, typical = 0.35 / 16, 0.2 ** (3230 / 3374) * (0.35 / 16) ** (144 / 3374)
    assert ratio(0.001) == pytest.approx(5 * least / typical * ratio(0.1), rel=0.05)


def test_a_gradient_that_collapses_through_every_size_leaves_the_state_finite():
    for size in np.geomspace(1e-21, 1e-17, 6):
        run(gate={name: in_time(name, np.where(LATER, size, 1)) for name in SHAPES})


def test_a_curvature_that_is_not_finite_leaves_the_cap_and_a_negative_one_lifts_it():
    old = caps.Cap(*np.float32([0, 0, 0.01, 0]))
    found = jax.jit(jax.vmap(lambda curvature: caps.measured(old, 1.0, curvature, True).most))
    np.testing.assert_array_equal(
        found(np.float32([np.nan, np.inf, -np.inf, -1])), np.float32([0.01, 0.01, 0.01, 1])
    )


def _after_steps(rate, w, steps=4, **given):
    noise = jnp.asarray(normal(0, steps, *w.shape))
    optimizer = krylax.whitened_descent(lambda _: rate, weight_decay=0.1)
    params = [w, jnp.zeros(3, w.dtype)]
    points = descend(
        optimizer, lambda p, t: [jnp.sin(p[0]) + noise[t], 0 * p[1]], params, steps, **given
    )
    return jnp.sum(noise[0] * (points[0][0][-1] - w))


@pytest.mark.parametrize(
    "shape", [(3, 4), pytest.param((100, 120), marks=pytest.mark.slow)], ids=str
)
@pytest.mark.slow
def test_the_derivative_through_the_steps_is_exact(shape, x64):
    w, way = normal(1, 2, *shape).astype(float) / 5
    after = jax.jit(jax.value_and_grad(lambda x: _after_steps(0.7 + x[0], w + x[1] * way)))
    differences = [(after(h)[0] - after(-h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(after(np.zeros(2))[1], differences, rtol=0.01)


@pytest.mark.slow
def test_the_derivative_is_near_with_a_long_side_and_the_loss():
    w, given = normal(1, 200, 16) / 5, {"value_fn": lambda p: -jnp.sum(jnp.cos(p[0]))}
    after = jax.jit(jax.value_and_grad(functools.partial(_after_steps, w=w, **given)))
    assert_close(after(0.7)[1], (after(0.71)[0] - after(0.69)[0]) / 0.02, 0.1)


def test_layers_of_many_widths_share_a_few_stacks():
    widths = range(20, 96, 4)
    shapes = [*zip(widths, widths[1:], strict=False), *((width,) for width in widths)]
    params = [np.zeros(shape, np.float32) for shape in shapes]
    assert len(direction.stacks_of(params, layouts.stated(params)).kinds) <= 6


@pytest.mark.slow
def test_a_schedule_means_the_same_when_it_is_injected():
    schedule, w = optax.linear_schedule(1.0, 0.0, 100), jnp.ones((2, 3))
    injected = optax.inject_hyperparams(krylax.whitened_descent)(learning_rate=schedule)
    ends = [
        descend(each, lambda w, _: w - 9, w, 40)[0]
        for each in (injected, krylax.whitened_descent(schedule))
    ]
    assert_close(*ends, 1e-5)


def test_no_field_of_the_state_has_a_hyperparameters_name():
    state = jax.eval_shape(optax.inject_hyperparams(krylax.whitened_descent)().init, START)
    assert all(optax.tree.get(state, name) is value for name, value in state.hyperparams.items())


@pytest.mark.slow
def test_under_vmap_the_rare_work_stays_behind_a_test():
    optimizer, calls = krylax.whitened_descent(), []
    loss = krylax.LeastSquares(noting_derivatives(calls))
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


@pytest.mark.parametrize("width", [32, 128, 384, 2048])
def test_the_state_is_at_most_twice_adams_on_a_transformer(width):
    model = architectures.Transformer(65, width, 4)
    params = jax.eval_shape(model.init, jax.random.key(0), np.zeros((1, 64), int))
    state = jax.eval_shape(krylax.whitened_descent().init, params)
    assert tree.size(state) <= 4 * tree.size(params)
