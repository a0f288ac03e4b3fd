"""Sparse logistic regression: minimise sum(log(1 + exp(-y * Mx))) + weight * sum(abs(x)).

A is the gradient of the loss and B the subdifferential of the penalty. Each solve starts from the last.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit

import fastsifb as fs

rng = np.random.default_rng(0)
M = rng.standard_normal((400, 60))
truth = np.zeros(60)
truth[[4, 15, 27, 38, 52]] = [2.0, -1.6, 1.2, -1.0, 0.8]
y = np.where(rng.random(400) < expit(M @ truth), 1, -1)

loss = fs.Logistic(M, y)
weights, fits = np.geomspace(120, 2, 30), [np.zeros(60)]
for weight in weights:
    result = fs.solve(fs.Problem([(loss, fs.L1(weight))]), fits[-1])
    assert result.success, result.message
    fits.append(result.x)

    # Check optimality: the gradient balances the penalty on the support, and is smaller off it.
    gradient, support = -M.T @ (y * expit(-y * (M @ result.x))), np.abs(result.x) > 1e-7
    assert np.allclose(gradient[support], -weight * np.sign(result.x[support]), atol=1e-6)
    assert np.abs(gradient).max() <= weight + 1e-6

fits, chosen, relevant = np.array(fits[1:]), 13, truth != 0
selected = np.flatnonzero(np.abs(fits[chosen]) > 1e-7)
print(f"weight {weights[chosen]:.1f} selects {selected}; the true features are {np.flatnonzero(truth)}")
assert np.isin(np.flatnonzero(truth), selected).all()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
others = left.semilogx(weights, fits[:, ~relevant], color="0.75", linewidth=0.8)
true_ones = left.semilogx(weights, fits[:, relevant], color="C0")
left.axvline(weights[chosen], color="black", linestyle=":")
left.legend([true_ones[0], others[0]], ["true features", "the other 55"])
left.set(xlabel="weight of the penalty", ylabel="coefficient", title="Regularisation path")
right.stem(fits[chosen], basefmt="C7-", label="fitted")
right.plot(np.flatnonzero(truth), truth[relevant], "x", color="C3", label="true")
right.set(xlabel="feature", title=f"Coefficients at weight {weights[chosen]:.1f}")
right.legend()
path = Path("sparse_logistic.png").resolve()
figure.savefig(path)
print(f"saved {path}")
