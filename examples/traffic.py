"""Traffic equilibrium, in which no driver can find a quicker route, and Braess's paradox.

The unknowns are route flows, which are nonnegative and sum to the demand. Link times grow with the fourth
power of the flow, so the operator has no Lipschitz constant. Opening a shortcut slows everyone down.
"""

from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import fastsifb as fs

places = np.array([[0.0, 0.0], [1.0, 0.7], [1.0, -0.7], [2.0, 0.0]])
links = [(0, 1), (1, 3), (0, 2), (2, 3), (1, 2)]  # the last is the shortcut
free_time = np.array([10.0, 30.0, 32.0, 10.0, 2.0])  # minutes
capacity = np.array([1800.0, 4000.0, 4000.0, 1800.0, 4000.0])  # vehicles an hour
demand = 4000.0
link_times = fs.Affine(np.zeros((5, 5)), free_time) + fs.Power(4, 0.15 * free_time / capacity**4)


def equilibrium(routes):
    """The link flows, and the time of a trip."""
    incidence = np.array([[link in pairwise(route) for route in routes] for link in links], dtype=float)
    result = fs.solve_vi(link_times.compose(incidence), fs.Simplex(demand))
    assert result.success, result.message
    flows = incidence @ result.x

    # Check: the average trip takes no longer than the shortest path through the loaded network.
    times = free_time * (1 + 0.15 * (flows / capacity) ** 4)
    is_open = incidence.any(axis=1)
    graph = csr_array((times[is_open], np.array(links, dtype=np.int32)[is_open].T), shape=(4, 4))
    shortest = dijkstra(graph, indices=0)[3]
    assert np.isclose(result.x.sum(), demand) and np.isclose(flows @ times / demand, shortest, rtol=1e-8)
    return flows, shortest


def draw(ax, flows, title):
    for (tail, head), flow in zip(links, flows, strict=True):
        if flow > 0:
            width = 1 + flow / 400
            arrow = {"width": width, "headwidth": width + 9, "color": "C0", "shrink": 0.13}
            ax.annotate("", places[head], places[tail], arrowprops=arrow)
            box = {"facecolor": "white", "edgecolor": "0.7", "boxstyle": "round"}
            ax.text(*(places[tail] + places[head]) / 2, f"{flow:.0f}", ha="center", va="center", bbox=box)
    ax.scatter(*places.T, s=900, color="0.9", edgecolor="0.3")
    for place, name in zip(places, ["home", "A", "B", "work"], strict=True):
        ax.text(*place, name, ha="center", va="center", fontsize=9)
    ax.set(title=title, xlim=(-0.2, 2.2), ylim=(-0.9, 0.9))
    ax.axis("off")


flows_before, before = equilibrium([(0, 1, 3), (0, 2, 3)])
flows_after, after = equilibrium([(0, 1, 3), (0, 2, 3), (0, 1, 2, 3)])
print(f"a trip takes {before:.1f} minutes without the shortcut and {after:.1f} with it")
assert after > before

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle("Vehicles an hour at equilibrium")
draw(left, flows_before, f"Without the shortcut: {before:.1f} minutes")
draw(right, flows_after, f"With the shortcut: {after:.1f} minutes")
path = Path("traffic.png").resolve()
figure.savefig(path)
print(f"saved {path}")
