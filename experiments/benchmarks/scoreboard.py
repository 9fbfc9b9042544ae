"""The benchmark's summary table and its curves."""

from typing import Any

import numpy as np

from experiments.benchmarks.race import Curve
from experiments.common import plots
from experiments.common.report import Report


def score(report: Report, work: str, measure: str, value: Any, target: str, held: Any) -> None:
    row = {"work": work, "measure": measure, "result": value, "target": target, "met": bool(held)}
    report.row("Summary", row)


def draw(report: Report, name: str, races: dict[str, dict[str, list[Curve]]], measure: str) -> None:
    """A panel for each race, and a line for each seed."""
    columns = min(len(races), 4)
    figure, panels = plots.panels(columns, -(-len(races) // columns))
    for unused in panels[len(races) :]:
        unused.remove()
    for axes, (title, entrants) in zip(panels, races.items(), strict=False):
        report.figures[title] = entrants
        for label, curves in entrants.items():
            for number, curve in enumerate(curves):
                look: dict[str, Any] = {"label": None if number else label, "linewidth": 0.9}
                plots.curve(axes, curve.seconds, curve.values, label, **look)
        plots.finish(axes, "seconds", measure, log="y", title=title)
    report.save(figure, f"-{name}")


def spread(name: str, values: list[float]) -> dict[str, float]:
    return {f"median {name}": float(np.median(values)), f"worst {name}": max(values)}
