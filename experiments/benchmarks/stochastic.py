"""`adaptive_krylov()` on mini-batches, against tuned first-order methods."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import krylax
from experiments.benchmarks import race, scoreboard
from experiments.common.report import Report
from experiments.data import mnist as mnist_data
from experiments.problems import networks
from experiments.problems.streams import STREAMS, Stream

BATCH_SIZE = 500
OURS: dict[str, race.BatchSize] = {
    "adaptive_krylov": BATCH_SIZE,
    "adaptive_krylov, growing batch": krylax.BatchSizeController(BATCH_SIZE, 8 * BATCH_SIZE),
}
_PEER_SIZES = (128, 512, 2048)
_POOL = 2_000_000  # rows drawn beforehand, so that neither side pays for drawing them
_TARGET_ERROR = 2.5
_MNIST_EPOCHS = 8  # set the time limits, so that a slow machine reaches the target too


def stream_course(stream: Stream) -> race.Course:
    loss, held_out = stream.loss(), stream.held_out()
    pool = stream.sample(jax.random.key(1), _POOL)
    return race.Course(loss, stream.init, pool, lambda params: loss(params, held_out))


def mnist_course(args: argparse.Namespace) -> race.Course:
    (train, test), model = mnist_data.load(args.data_dir), networks.MLP((128, 10))
    return race.Course(
        networks.classifier(model.apply),
        lambda key: model.init(key, jnp.zeros((1, 784))),
        train,
        lambda params: 100 * (1 - networks.accuracy(model.apply(params, test["x"]), test)),
    )


def _our_runners(course: race.Course) -> dict[str, race.Runner]:
    return {
        name: race.Runner(course, lambda _: krylax.adaptive_krylov(), size)
        for name, size in OURS.items()
    }


def _details(tuned: dict[str, race.Tuned], ours: dict[str, race.Runner], name: str) -> dict:
    if name in ours:
        return {
            "setting": f"batch {BATCH_SIZE}" + ("" if OURS[name] == BATCH_SIZE else " at first"),
            "search, s": 0,
            "compile, s": ours[name].compile_seconds,
        }
    _, setting, search, compilation = tuned[name]
    return {"setting": setting, "search, s": search, "compile, s": compilation}


def streams(args: argparse.Namespace, report: Report) -> None:
    seconds, races = args.time_scale, {}
    for title, stream in STREAMS.items():
        course = stream_course(stream)
        search = functools.partial(
            race.tune,
            course,
            seconds=seconds,
            sizes=_PEER_SIZES,
            decays=(seconds, 0),
            seeds=args.seeds,
        )
        tuned = {peer: search(peer, lambda curve: curve.value_at(np.inf)) for peer in race.PEERS}
        ours = _our_runners(course)
        entrants = {peer: found.run for peer, found in tuned.items()}
        for name, runner in ours.items():
            entrants[name] = functools.partial(runner.run, seconds=2 * seconds)
        races[title] = curves = race.in_turns(entrants, args.seeds)
        budget = float(np.median([curve.seconds[-1] for curve in curves["Adam"]]))
        losses = {
            name: [curve.value_at(budget if name in ours else np.inf) for curve in runs]
            for name, runs in curves.items()
        }
        for name, found in losses.items():
            row = {"stream": title, "method": name, **scoreboard.spread("loss", found)}
            report.row(f"Held-out loss after {seconds:g} s", row | _details(tuned, ours, name))
        target = float(np.median(losses["Adam"]))
        for name in ours:
            work = f"{title}, {name}"
            speed = budget / np.median([curve.time_to(target) for curve in curves[name]])
            scoreboard.score(report, work, "speed to Adam's final loss", speed, "≥ 1", speed >= 1)
            worst = max(losses["Adam"]) / max(losses[name])
            scoreboard.score(report, work, "Adam's worst seed over ours", worst, "> 1", worst > 1)
    scoreboard.draw(report, "streams", races, "held-out loss")


def mnist(args: argparse.Namespace, report: Report) -> None:
    course = mnist_course(args)
    seconds = args.time_scale * _MNIST_EPOCHS * race.seconds_an_epoch(course, BATCH_SIZE)
    tuned = {
        peer: race.tune(
            course,
            peer,
            lambda curve: (curve.time_to(_TARGET_ERROR), curve.value_at(np.inf)),
            seconds=1.5 * seconds,
            sizes=_PEER_SIZES,
            decays=[share * seconds for share in (0.25, 0.35, 0.5, 0.7, 0)],
            seeds=args.seeds,
            stop=_TARGET_ERROR,
        )
        for peer in race.PEERS
    }
    ours = _our_runners(course)
    entrants = {peer: found.run for peer, found in tuned.items()}
    for name, runner in ours.items():
        entrants[name] = functools.partial(runner.run, seconds=5 * seconds, stop=_TARGET_ERROR)
    curves = race.in_turns(entrants, args.seeds)
    times = {name: [c.time_to(_TARGET_ERROR) for c in runs] for name, runs in curves.items()}
    for name, found in times.items():
        row = {"method": name, **scoreboard.spread("seconds", found)}
        report.row("MNIST to 97.5%", row | _details(tuned, ours, name))
    for name in ours:
        speed = np.median(times["Adam"]) / np.median(times[name])
        measure = "speed to 97.5%, against Adam"
        scoreboard.score(report, f"MNIST, {name}", measure, speed, "≥ 0.5", speed >= 0.5)
    scoreboard.draw(report, "mnist", {"MNIST": curves}, "test error, %")
