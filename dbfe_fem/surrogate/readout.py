"""The linear map from a few coefficients to u at the readings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dbfe_fem.arrays import Array


@dataclass(frozen=True, eq=False)
class Readout:
    """For coefficients c (frames, w), u[i] = offset[i] + (mixing @ patterns)[i] @ c[frames[i]].

    An expansion has one frame, whose coefficients are its polynomials. A reduced model has a frame for each
    time that is read, whose coefficients are its state at that time.
    """

    mixing: sparse.csr_array
    patterns: Array
    frames: Array
    offset: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one draw's coefficients."""
        return int(self.frames.max(initial=-1)) + 1, self.patterns.shape[1]

    @classmethod
    def joined(cls, parts: Sequence["Readout"]) -> "Readout":
        """The parts one after the other. The narrower ones take coefficients that are padded with zeros."""
        width = max(part.shape[1] for part in parts)
        firsts = np.cumsum([0, *(part.shape[0] for part in parts[:-1])])
        return cls(
            sparse.csr_array(sparse.block_diag([part.mixing for part in parts])),
            np.vstack([padded(part.patterns, width) for part in parts]),
            np.concatenate([first + part.frames for first, part in zip(firsts, parts, strict=True)]),
            np.concatenate([part.offset for part in parts]),
        )

    def closest(self, u: Array) -> Array:
        """The coefficients (count, frames, w) that fit a finite u (count, readings) by least squares."""
        coefficients = np.empty((len(u), *self.shape))
        for frame in range(self.shape[0]):
            own = np.flatnonzero(self.frames == frame)
            design = self.mixing[own] @ self.patterns
            coefficients[:, frame] = np.linalg.lstsq(design, (u[:, own] - self.offset[own]).T)[0].T
        return coefficients


def padded(values: Array, width: int) -> Array:
    """The values, with zeros added along the last axis up to that width."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, width - values.shape[-1])])
