"""Linear finite elements in NumPy and SciPy. They share no code with the package."""

import numpy as np
from numpy import ndarray as Array
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

GAMMA = 1 - 0.5**0.5


class Rod:
    """Equal cells from 0 to `length`. With `is_held`, u is zero at the right end."""

    def __init__(self, length: float, cells: int, is_held: bool = False) -> None:
        self.h, self.size = length / cells, cells + 1 - is_held
        self.nodes = np.linspace(0, length, cells + 1)[: self.size]
        points, weights = np.polynomial.legendre.leggauss(3)
        self.x = (self.h * (np.arange(cells)[:, None] + (points + 1) / 2)).ravel()
        self.weights = np.tile(self.h * weights / 2, cells)
        values = self.hats(self.x)
        slopes = (self.hats(self.x + 1e-3 * self.h) - values) / (1e-3 * self.h)
        self.tested = values * self.weights[:, None]
        self.mass, self.advection = self.tested.T @ values, self.tested.T @ slopes
        self.stiffness = slopes.T @ (slopes * self.weights[:, None])
        self.rates, self.modes = linalg.eigh(self.stiffness, self.mass)

    def hats(self, x: Array) -> Array:
        return np.maximum(0, 1 - np.abs(np.asarray(x)[:, None] - self.nodes) / self.h)

    def read(self, sensors: Array, histories: Array) -> Array:
        """From the modes' amplitudes (..., times, modes) to readings (..., times * sensors)."""
        values = histories @ (self.hats(sensors) @ self.modes).T
        return values.reshape(*values.shape[:-2], -1)

    def growth(self, diffusivity: Array | float, times: Array) -> Array:
        """Each mode's answer (..., times, modes) to a steady unit load, exact in time."""
        rates = np.multiply.outer(diffusivity, np.maximum(self.rates, 1e-12 * self.rates[-1]))[..., None, :]
        return -np.expm1(-rates * times[:, None]) / rates

    def decay(self, diffusivity: float, step: float, times: Array) -> Array:
        """What is left (times, modes) of each mode after two-stage SDIRK steps."""
        z = diffusivity * self.rates * step
        return ((1 - (1 - 2 * GAMMA) * z) / (1 + GAMMA * z) ** 2) ** np.rint(times / step)[:, None]

    def march(self, bands: Array, load: Array, u: Array, step: float, times: Array, sensors: Array) -> Array:
        """Readings (draws, times * sensors) for stiffness `bands` (3, size, draws), by Thomas's algorithm."""
        mass = tridiagonal(self.mass)[:, :, None] / (GAMMA * step)
        below, middle, above = mass + bands
        for i in range(1, self.size):
            below[i] /= middle[i - 1]
            middle[i] -= below[i] * above[i - 1]

        def stage(origin: Array) -> Array:
            x = mass[1] * origin + load[:, None]
            x[1:] += mass[0, 1:] * origin[:-1]
            x[:-1] += mass[2, :-1] * origin[1:]
            for i in range(1, self.size):
                x[i] -= below[i] * x[i - 1]
            x[-1] /= middle[-1]
            for i in range(self.size - 2, -1, -1):
                x[i] = (x[i] - above[i] * x[i + 1]) / middle[i]
            return x

        state, readings, wanted = np.repeat(u[:, None], bands.shape[2], axis=1), [], np.rint(times / step)
        for done in range(1, int(wanted[-1]) + 1):
            state = stage(state + (1 - GAMMA) / GAMMA * (stage(state) - state))
            readings += [self.hats(sensors) @ state] * (done in wanted)
        return np.vstack(readings).T


def tridiagonal(matrix: Array) -> Array:
    """Each row's entries below, on and above the diagonal: (3, size)."""
    return np.array([np.append(0, np.diag(matrix, -1)), np.diag(matrix), np.append(np.diag(matrix, 1), 0)])


def square_kernel(cells: int, diffusivity: float, step: float, times: Array, sensors: Array) -> Array:
    """Readings (times * sensors, y, x) per unit of u at each node at the start, in an insulated unit square.

    Squares are cut from lower left to upper right. `sensors` (count, 2) are nodes, as whole numbers.
    """
    side, h = cells + 1, 1 / cells
    corner = (np.arange(cells)[:, None] * side + np.arange(cells)).ravel()
    # The node at the right angle comes second.
    triangles = np.vstack([corner[:, None] + [0, turn, side + 1] for turn in (1, side)])
    rows, columns = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    mass, stiffness = (
        sparse.csc_array((np.tile(local.ravel(), len(triangles)), (rows, columns)))
        for local in ((1 + np.eye(3)) * h * h / 24, np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) / 2)
    )
    factors = splu(mass + GAMMA * step * diffusivity * stiffness)
    weights, kernels = np.zeros((side**2, len(sensors))), []
    weights[sensors[:, 1] * side + sensors[:, 0], np.arange(len(sensors))] = 1
    for done in range(1, round(times[-1] / step) + 1):
        weights = mass @ factors.solve(weights)
        weights = weights + (1 - GAMMA) / GAMMA * (mass @ factors.solve(weights) - weights)
        kernels += [weights.T] * (done in np.rint(times / step))
    return np.vstack(kernels).reshape(-1, side, side)
