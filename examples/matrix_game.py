"""A zero-sum game in mixed strategies: the row player pays u'Pv to the column player.

The operator (Pv, -P'u) is skew, so plain projected gradient steps circle the equilibrium for ever.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import fastsifb as fs

rows, columns = 10, 14
P = np.random.default_rng(1).standard_normal((rows, columns))

M = np.block([[np.zeros((rows, rows)), P], [-P.T, np.zeros((columns, columns))]])
result = fs.solve_vi(M, fs.Product([(fs.Simplex(), rows), (fs.Simplex(), columns)]))
assert result.success, result.message
u, v = np.split(result.x, [rows])
value = u @ P @ v
print(f"the value of the game is {value:.6f}")

# Check: neither player gains by deviating, and the linear program min t with P'u <= t has the same value.
assert (P.T @ u).max() - (P @ v).min() <= 1e-7
program = linprog(
    np.append(np.zeros(rows), 1),
    A_ub=np.column_stack([P.T, -np.ones(columns)]),
    b_ub=np.zeros(columns),
    A_eq=[np.append(np.ones(rows), 0)],
    b_eq=[1],
    bounds=[(0, None)] * rows + [(None, None)],
)
assert np.isclose(program.fun, value, atol=1e-7)

figure, axes = plt.subplots(2, 2, figsize=(10, 5), sharex="col", sharey="row", layout="constrained")
players = [("row", u, P @ v), ("column", v, P.T @ u)]
for (top, bottom), (name, strategy, payments) in zip(axes.T, players, strict=True):
    moves = np.arange(len(strategy))
    top.bar(moves, strategy)
    top.set(title=f"The {name} player")
    bottom.axhline(value, color="black", linestyle=":", label=f"value {value:.3f}")
    bottom.scatter(moves, payments, color=np.where(strategy > 1e-7, "C0", "0.7"), zorder=2)
    bottom.set(xlabel=name, xticks=moves)
axes[0, 0].set(ylabel="probability")
axes[1, 0].set(ylabel="expected payment")
axes[1, 0].legend()
figure.suptitle("Every move in use earns exactly the value of the game")
path = Path("matrix_game.png").resolve()
figure.savefig(path)
print(f"saved {path}")
