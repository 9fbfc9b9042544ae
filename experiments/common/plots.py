"""One look for all figures, and one colour for each method."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

# A label takes the colour of the first of these that it starts with.
_COLOURS = {
    "whitened_descent": "#6a1b9a",
    "SOAP": "#98df8a",
    "adaptive_krylov": "#d62728",
    "Adam": "#1f77b4",
    "SGD": "#7f7f7f",
    "gradient descent": "#7f7f7f",
    "Nesterov": "#17becf",
    "Muon": "#aec7e8",
    "L-BFGS": "#8c564b",
    "order 1": "#bcbd22",
    "order 2": "#ff7f0e",
    "order 3": "#2ca02c",
    "conjugate direction": "#e377c2",
    "CG": "#9467bd",
    "meta-descent": "#c49c94",
    "krylov_dogleg": "#006d5b",
    "direct_dogleg": "#e6ab02",
    "levenberg_marquardt": "#a50f6b",
    "krylax.minimize": "#a50f6b",
    "hessian_free": "#e4572e",
    "krylov_subspace": "#2ca02c",
    "newton": "#393b79",
    "preconditioned SGD": "#7b4173",
    "averaged inverses": "#8ca252",
}


def colour(label: str) -> str:
    return next((code for start, code in _COLOURS.items() if label.startswith(start)), "black")


def panels(columns: int = 1, rows: int = 1, **shared: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(6.4, 4.6 * columns), 3.9 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())


def curve(axes: Axes, x: ArrayLike, y: ArrayLike, name: str, style: str = "-", **more: Any) -> None:
    axes.plot(x, y, style, **{"label": name, "color": colour(name), "linewidth": 1.5, **more})


def finish(axes: Axes, x: str, y: str, *, log: str = "", legend: bool = True, **more: Any) -> None:
    """Labels a panel. `log` names the logarithmic axes."""
    axes.set(xscale="log" if "x" in log else "linear", yscale="log" if "y" in log else "linear")
    axes.set(xlabel=x, ylabel=y, **more)
    axes.grid(alpha=0.25)
    if legend:
        axes.legend(fontsize=8, framealpha=0.7)
