"""Linear finite elements in NumPy and SciPy. They share no code with the package."""

from collections.abc import Callable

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


class Plate:
    """A rectangle of square cells with side `h`, cut from lower left to upper right, held at zero all round.

    Loads are integrated at the points `x` (points, 2), by the three-point rule of degree 2.
    """

    def __init__(self, columns: int, rows: int, h: float) -> None:
        self.h = h
        self.nodes = h * np.stack(np.meshgrid(range(columns + 1), range(rows + 1)), axis=-1).reshape(-1, 2)
        index = np.arange(len(self.nodes)).reshape(rows + 1, columns + 1)
        self._inner = index[1:-1, 1:-1].ravel()
        offsets = np.array([[2, 1], [5, 1], [5, 4], [1, 2], [1, 5], [4, 5]]) / 6
        self.x = (self.nodes[index[:-1, :-1].ravel(), None] + h * offsets).reshape(-1, 2)
        # On these triangles, the stiffness matrix is the five-point stencil.
        across, up = (
            sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(count - 1, count - 1))
            for count in (columns, rows)
        )
        self._factors = splu(sparse.csc_array(sparse.kronsum(across, up)))

    def hats(self, points: Array) -> Array:
        """Return each node's basis function at the points, (points, nodes)."""
        dx, dy = ((points[:, None, axis] - self.nodes[:, axis]) / self.h for axis in range(2))
        return np.maximum(0, 1 - np.max(np.abs([dx, dy, dx - dy]), axis=0))

    def green(self, sensors: Array) -> Array:
        """Return the steady readings (sensors, points) for a unit source density at each of `x`."""
        adjoints = self._factors.solve(self.hats(sensors)[:, self._inner].T)
        return (self.hats(self.x)[:, self._inner] @ adjoints).T * self.h**2 / 6


class ImpulseResponse:
    """What the rows of `taps` read of mass du/dt + stiffness u = load, under two-stage SDIRK steps.

    `start` (steps + 1, taps, size) is the reading after each step for a unit of each entry of u at t = 0.
    `early` and `late` (steps, taps, size) are those for a unit load in the first step's two stages.
    """

    def __init__(self, mass: Array, stiffness: Array, taps: Array, step: float, steps: int) -> None:
        self.step = step
        loaded = linalg.inv(mass / (GAMMA * step) + stiffness)
        stage = loaded @ mass / (GAMMA * step)
        carried = (1 - GAMMA) / GAMMA
        advance = (1 - carried) * stage + carried * stage @ stage
        history = [taps]
        for _ in range(steps):
            history.append(history[-1] @ advance)
        self.start = np.array(history)
        self.early = self.start[:-1] @ (carried * stage @ loaded)
        self.late = self.start[:-1] @ loaded

    def to_steady_load(self) -> Array:
        """Return the readings (steps, taps, size) after each step, for unit loads that never change."""
        return np.cumsum(self.early + self.late, axis=0)

    def to_histories(self, node: int, loads: Callable[[Array], Array]) -> Array:
        """Return the readings (steps, taps, k) after each step, for k `loads` (times, k) at one node."""
        steps = np.arange(len(self.late))
        first = loads(self.step * (steps + GAMMA))
        second = loads(self.step * (steps + 1))
        return np.array(
            [
                self.early[n::-1, :, node].T @ first[: n + 1] + self.late[n::-1, :, node].T @ second[: n + 1]
                for n in steps
            ]
        )
