"""Running an optimizer against the clock, and searching a peer's settings."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import krylax
from experiments.common import training

_LOOKS = 25  # at the measure, in a run


class Course(NamedTuple):
    """A problem. Its measure is lower when better, and is not timed."""

    loss: Callable
    init: Callable[[Array], Any]
    data: Any
    measure: Callable[[Any], Array]


class Curve(NamedTuple):
    seconds: np.ndarray
    values: np.ndarray

    def time_to(self, target: float) -> float:
        reached = self.values <= target
        return float(self.seconds[np.argmax(reached)]) if reached.any() else np.inf

    def value_at(self, seconds: float) -> float:
        """The measure taken nearest to that time."""
        index = np.argmin(np.abs(self.seconds - min(seconds, self.seconds[-1])))
        return float(np.nan_to_num(self.values[index], nan=np.inf))


def lbfgs_step(loss: Callable, optimizer: Any) -> training.Step:
    """Reuses the line search's last value and gradient, as optax recommends."""

    def step(carry: training.Carry, batch: Any) -> tuple[training.Carry, Array]:
        params, state = carry
        value, grads = optax.value_and_grad_from_state(loss)(params, batch, state=state)
        updates, state = optimizer.update(
            grads, state, params, value=value, grad=grads, value_fn=lambda p: loss(p, batch)
        )
        return (optax.apply_updates(params, updates), state), value

    return step


BatchSize = int | krylax.BatchSizeController | None


class _Position(NamedTuple):
    carry: training.Carry
    row: Array
    growth: krylax.BatchSizeState | None


def _take_step(step: training.Step, data: Any, batch_size: BatchSize, at: _Position) -> _Position:
    def on(size: int) -> tuple[training.Carry, Array, Array]:
        # The rows are in random order, and every pass cuts them at new places.
        first = at.row % (len(jax.tree.leaves(data)[0]) - size - 1)
        cut = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), data)
        return *step(at.carry, cut), first + size

    if batch_size is None:
        return at._replace(carry=step(at.carry, data)[0])
    if isinstance(batch_size, int):
        carry, _, row = on(batch_size)
        return _Position(carry, row, None)
    assert at.growth is not None
    carry, value, row = batch_size.switch(at.growth, on)
    return _Position(carry, row, batch_size.update(at.growth, value))


class Runner:
    """One optimizer and way to batch, compiled once. `make(schedule)` builds the optimizer."""

    def __init__(
        self, course: Course, make: Callable, batch_size: BatchSize = None, *, lbfgs: bool = False
    ):
        self._data, self._measure = jax.device_put(course.data), jax.jit(course.measure)

        @jax.jit
        def begin(key: Array) -> _Position:
            carry = training.make_carry(make(lambda _: 1.0), course.init(key))
            growth = (
                batch_size.init() if isinstance(batch_size, krylax.BatchSizeController) else None
            )
            return _Position(carry, jnp.uint32(0), growth)

        def advance(at: _Position, data: Any, steps: Array, rate: Array, pace: Array) -> _Position:
            def schedule(count: Array) -> Array:
                return rate * (0.5 + 0.5 * jnp.cos(jnp.pi * jnp.minimum(count * pace, 1)))

            step = (lbfgs_step if lbfgs else training.make_step)(course.loss, make(schedule))
            return jax.lax.fori_loop(
                0, steps, lambda _, x: _take_step(step, data, batch_size, x), at
            )

        self._begin = begin
        example = (begin(jax.random.key(0)), self._data, 0, 1.0, 1.0)
        start = time.perf_counter()
        self._advance = jax.jit(advance).lower(*example).compile()
        self.compile_seconds = time.perf_counter() - start
        self.steps_a_second = 0.0

    def run(
        self,
        seed: int,
        seconds: float,
        rate: float = 1.0,
        decay: float = 0.0,
        stop: float = -np.inf,
    ) -> Curve:
        """Runs for `seconds` or down to `stop`. The rate falls by a cosine over `decay` seconds."""
        if decay and not self.steps_a_second:
            self.run(seed, decay / 2, rate)
        horizon = max(1, round(decay * self.steps_a_second)) if decay else np.inf
        at, done, chunk = self._begin(jax.random.key(seed)), 0, 1
        times, values = [0.0], [float(self._measure(at.carry[0]))]
        while (done < horizon if decay else times[-1] < seconds) and values[-1] > stop:
            steps = int(min(chunk, horizon - done))
            at, spent = training.timed(self._advance, at, self._data, steps, rate, 1 / horizon)
            times.append(times[-1] + spent)
            values.append(float(self._measure(at.carry[0])))
            pause = min(seconds / _LOOKS, max(times[-1] / 10, seconds / _LOOKS / 5))
            done, chunk = done + steps, int(np.clip(chunk * pause / spent, 1, 3 * chunk))
        if not decay:
            self.steps_a_second = done / max(times[-1], 1e-9)
        return Curve(np.array(times), np.array(values))


PEERS: dict[str, tuple[Callable, Sequence[float]]] = {
    "Adam": (optax.adam, (0.003, 0.01, 0.03, 0.1)),
    "Nesterov": (lambda rate: optax.sgd(rate, 0.9, nesterov=True), (0.03, 0.1, 0.3, 1.0)),
    "Muon": (optax.contrib.muon, (0.003, 0.01, 0.03, 0.1)),
}


def seconds_an_epoch(course: Course, batch_size: int) -> float:
    """Adam's, on this machine."""
    runner = Runner(course, optax.adam, batch_size)
    runner.run(0, 0.5, 1e-3)
    return len(jax.tree.leaves(course.data)[0]) / batch_size / runner.steps_a_second


class Tuned(NamedTuple):
    run: Callable[[int], Curve]
    setting: str
    search_seconds: float
    compile_seconds: float


def tune(
    course: Course,
    peer: str,
    score: Callable[[Curve], Any],
    *,
    seconds: float,
    sizes: Sequence[int],
    decays: Sequence[float],
    seeds: range,
    stop: float = -np.inf,
) -> Tuned:
    """Tries every batch size, rate and schedule on one seed, and the best three on all."""
    make, rates = PEERS[peer]
    runners, spent = {size: Runner(course, make, size) for size in sizes}, []

    def run(setting: tuple, seed: int) -> Curve:
        size, rate, decay = setting
        curve = runners[size].run(seed, decay or seconds, rate, decay, stop)
        spent.append(curve.seconds[-1])
        return curve

    grid = [(size, rate, decay) for size in sizes for rate in rates for decay in decays]
    first = {s: score(run(s, seeds[0])) for s in training.progress(grid, peer)}
    finalists = sorted(grid, key=first.__getitem__)[:3]

    def median_score(setting: tuple) -> Any:
        scores = [first[setting], *(score(run(setting, seed)) for seed in seeds[1:])]
        return sorted(scores)[len(scores) // 2]

    size, rate, decay = best = min(finalists, key=median_score)
    described = (
        f"batch {size}, rate {rate:g}, {f'cosine over {decay:.2g} s' if decay else 'constant'}"
    )
    return Tuned(lambda seed: run(best, seed), described, sum(spent), runners[size].compile_seconds)


def in_turns(entrants: dict[str, Callable[[int], Curve]], seeds: range) -> dict[str, list[Curve]]:
    """Every entrant on every seed, interleaved so that the machine's drift hits all alike."""
    rounds = [[run(seed) for run in entrants.values()] for seed in seeds]
    return {name: [curves[i] for curves in rounds] for i, name in enumerate(entrants)}
