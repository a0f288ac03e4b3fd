"""Five firms sell into one market through a pipeline of limited capacity.

Each firm chooses its output to maximise its own profit (the market of Murphy, Sherali and Soyster, 1982).
The multiplier of the shared limit is the toll at which the firms would respect it of their own accord.
"""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize_scalar

import fastsifb as fs

unit_cost = np.array([10.0, 8.0, 6.0, 4.0, 2.0])
exponent = 1 / np.array([1.2, 1.1, 1.0, 0.9, 0.8])
elasticity, capacity, firms = 1.1, 150.0, range(5)


def price(total):
    return (5000 / total) ** (1 / elasticity)


def marginal_loss(x, j):
    """Firm j's marginal cost less its marginal revenue. It is undefined at a negative output."""
    marginal_revenue = price(x.sum()) * (1 - x[j] / (elasticity * x.sum()))
    return [unit_cost[j] + (x[j] / 5) ** exponent[j] - marginal_revenue]


def equilibrium(limit):
    gradients = [partial(marginal_loss, j=j) for j in firms]
    C = fs.Polyhedron(A_ub=np.ones(5), b_ub=limit, lb=0)
    result = fs.solve_game(gradients, [1] * 5, C, x0=np.full(5, 10.0))
    assert result.success, result.message
    return result.x, result.multipliers[0].ineq[0]


outputs, toll = equilibrium(capacity)
print(f"outputs {outputs.round(3)}, toll {toll:.3f}")


# Check: at that toll, and with no limit, each firm's best reply to the others is its own output.
def loss(output, j):
    cost = (unit_cost[j] + toll) * output + 5 * (output / 5) ** (exponent[j] + 1) / (exponent[j] + 1)
    return cost - output * price(outputs.sum() - outputs[j] + output)


best_replies = [minimize_scalar(loss, bounds=(0, 200), args=(j,)).x for j in firms]
assert np.allclose(best_replies, outputs, atol=1e-3)
assert toll > 0 and np.isclose(outputs.sum(), capacity)

limits = np.linspace(60, 240, 31)
sweep, tolls = zip(*map(equilibrium, limits), strict=True)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(limits, np.array(sweep), label=[f"firm {j + 1}" for j in firms])
left.set(xlabel="shared capacity", ylabel="output", title="Equilibrium outputs")
left.legend()
right.plot(limits, tolls, color="black")
right.plot(capacity, toll, "o", color="C3", label=f"toll {toll:.2f} at capacity {capacity:.0f}")
right.set(xlabel="shared capacity", ylabel="toll per unit", title="The price of capacity")
right.legend()
path = Path("cournot.png").resolve()
figure.savefig(path)
print(f"saved {path}")
