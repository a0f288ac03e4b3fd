"""Dolan and More's performance profile, a panel for each family since the peers differ."""

from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

Times: TypeAlias = dict[str, float]  # by solver, infinite for a failure

OURS = "fastsifb"
_COLUMNS = 3


def draw(results: dict[str, list[Times]], path: Path) -> None:
    """Save the share of problems that each solver finishes within a factor of the quickest."""
    from matplotlib.figure import Figure

    names = dict.fromkeys(name for rows in results.values() for name in rows[0])
    colours = {name: f"C{k}" for k, name in enumerate(names)}
    figure = Figure(figsize=(12, 7), layout="constrained")
    for k, (family, rows) in enumerate(results.items()):
        axes = figure.add_subplot(-(-len(results) // _COLUMNS), _COLUMNS, k + 1)
        _panel(axes, rows, colours)
        axes.set_title(f"{family} ({len(rows)})")
    figure.supxlabel("time as a multiple of the quickest solver's")
    figure.supylabel("share of problems solved within it")
    figure.savefig(path, dpi=110)


def _panel(axes: Any, rows: list[Times], colours: dict[str, str]) -> None:
    times = np.array([list(row.values()) for row in rows])
    solved = np.isfinite(times)
    ratios = np.divide(times, times.min(axis=1, keepdims=True), where=solved, out=np.full_like(times, np.inf))
    edge = 2 * ratios[solved].max(initial=5.0)
    for name, column in zip(rows[0], ratios.T, strict=True):
        factors = np.unique([1.0, *column[np.isfinite(column)], edge])
        shares = (column <= factors[:, None]).mean(axis=1)
        axes.step(
            factors,
            shares,
            where="post",
            label=name,
            color=colours[name],
            linewidth=3 if name == OURS else 1.5,
        )
    axes.set(xscale="log", xlim=(1, edge), ylim=(-0.03, 1.03))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    axes.legend(loc="best")
