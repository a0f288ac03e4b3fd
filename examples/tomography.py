"""CT reconstruction as feasibility: find an image in [0, 1] that explains every ray to within the noise.

Each ray is one row of a sparse matrix L, and the pair (L, Q) asks that Lx lie in the set Q.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import fastsifb as fs

side, angles, noise = 48, 40, 0.05
u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, side)] * 2))


def ellipse(u0, v0, width, height):
    return ((u - u0) / width) ** 2 + ((v - v0) / height) ** 2 <= 1


def view(angle):
    """Parallel rays at one angle. Each pixel is shared between the two detector cells nearest its shadow."""
    cells = 3 * side // 2
    cell, share = np.divmod((u * np.cos(angle) + v * np.sin(angle)) * (side - 1) / 2 + cells / 2, 1)
    rows, columns = np.concatenate([cell, cell + 1]).astype(int), np.tile(np.arange(u.size), 2)
    return sparse.csr_array((np.concatenate([1 - share, share]), (rows, columns)), shape=(cells, u.size))


phantom = 1.0 * ellipse(0, 0, 0.75, 0.92) - 0.7 * ellipse(0, 0, 0.66, 0.83)
phantom += 0.4 * ellipse(0, -0.4, 0.28, 0.2) + 0.6 * ellipse(0.3, 0.35, 0.12, 0.12)
phantom -= 0.3 * ellipse(-0.25, 0.2, 0.15, 0.32)
L = sparse.vstack([view(angle) for angle in np.linspace(0, np.pi, angles, endpoint=False)])
measured = L @ phantom + np.random.default_rng(0).uniform(-noise, noise, L.shape[0])

slack = 2 * noise
result = fs.find_feasible([fs.Box(0, 1), (L, fs.Box(measured - slack, measured + slack))], tol=1e-6)
assert result.success, result.message

# Check: the image meets every constraint, and is close to the one that was scanned.
error = np.linalg.norm(result.x - phantom) / np.linalg.norm(phantom)
print(f"{L.shape[0]} rays, {L.shape[1]} pixels, {result.nit} iterations, relative error {error:.1%}")
assert np.abs(L @ result.x - measured).max() <= slack + 1e-4
assert np.abs(result.x - 0.5).max() <= 0.5 + 1e-6 and error < 0.1

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.9), layout="constrained")
for ax, image, title in [(left, phantom, "Phantom"), (right, result.x, f"Feasible image, error {error:.1%}")]:
    ax.imshow(image.reshape(side, side), cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
sinogram = measured.reshape(angles, -1).T
middle.imshow(sinogram, cmap="gray", aspect="auto", extent=(0, 180, len(sinogram), 0))
middle.set(title="Measurements", xlabel="angle in degrees", ylabel="detector cell")
path = Path("tomography.png").resolve()
figure.savefig(path)
print(f"saved {path}")
