"""A true system: one point that solves three inclusions 0 in A_i(x) + B_i(x) at once.

No A_i has a Lipschitz constant and every B_i is different. Each inclusion alone has a whole segment of
solutions; only together do they fix the answer.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fastsifb as fs

# Solved where x[0] + x[1] = 3 and x >= 0: there the cubic is -1 in both entries, and the L1 norm gives +1.
cubic = fs.Power(3).compose([[1, 1]], offset=[-4]), fs.L1(1.0)
# Solved where x[0] - x[1] = 1, inside a disc.
exponential = fs.Operator(np.expm1).compose([[1, -1]], offset=[-1]), fs.Ball([1.5, 1.0], 2.0)
# Solved on the top edge of a box, against which the square root presses.
root = fs.Power(0.5).compose([[0, 1]], offset=[-5]), fs.Box([-1.5, -2.0], [4.0, 1.0])

start, iterates = np.array([-1.0, -1.5]), []
problem = fs.Problem([cubic, exponential, root])
result = fs.solve(
    problem, start, method="adaptive", history=True, callback=lambda now: iterates.append(now.x)
)
print(result)

# Check: the three segments cross at (2, 1).
assert result.success and np.allclose(result.x, [2, 1], atol=1e-6)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
left.plot([0, 3], [3, 0], linewidth=3, label="0: cubic + L1 norm")
chord = np.sort(np.roots([2, -7, 2.25]))  # where x[1] = x[0] - 1 meets the circle
left.plot(chord, chord - 1, linewidth=3, label="1: exponential + disc")
left.plot([-1.5, 4], [1, 1], linewidth=3, label="2: square root + box")
left.plot(*np.transpose([start, *iterates]), ".-", color="black", linewidth=0.8, label="iterates")
left.plot(*result.x, "*", color="C3", markersize=16)
left.set(xlabel="x[0]", ylabel="x[1]", title="The solutions of each component", ylim=(-2, 4.2))
left.legend(loc="upper left", ncols=2, fontsize="small")
result.plot(right)
path = Path("system.png").resolve()
figure.savefig(path)
print(f"saved {path}")
