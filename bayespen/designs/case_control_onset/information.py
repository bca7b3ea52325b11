"""Information matrices of (log F0, log c, π), with solves and variances in linear time.

Each step of F0 touches only its neighbours, so the block for log F0 is tridiagonal, and log c and
π add a border of two columns. The last log F0 is 0 by definition and has no row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from bayespen.arrays import Floats, Ints
from bayespen.designs.case_control_onset.counts import Steps


def onto_steps(steps: Steps, share: Floats, values: Floats) -> Floats:
    """Chain rule from the cells' log F0 to the steps'.

    A cell gives `share` of its value to its own step and the rest to the step before.
    """
    if not steps.has_ties:
        return steps.per_step(values)[:-1]
    kept = values * share
    return steps.per_step(kept)[:-1] + steps.per_step(values - kept)[1:]


@dataclass(frozen=True)
class Information:
    """A symmetric tridiagonal matrix with a border of up to two columns."""

    diagonal: Floats
    off_diagonal: Floats
    border: Floats
    corner: Floats

    @classmethod
    def assemble(
        cls,
        steps: Steps,
        share: Floats,
        *,
        of_rises: Floats,
        of_cells: Floats,
        cross: list[Floats],
        corner: Floats,
    ) -> "Information":
        """Add up the information about each rise of log F0 and about each cell's log F0.

        `cross` holds, for each column of the border, its information with the cells' log F0.
        """
        coupling = of_rises
        if steps.has_ties:
            coupling = of_rises - steps.per_step(of_cells * share * (1 - share))[1:]
        diagonal = onto_steps(steps, share, of_cells) + coupling
        diagonal[1:] += coupling[:-1]
        border = np.array([onto_steps(steps, share, column) for column in cross])
        return cls(diagonal, -coupling[:-1], border.reshape(len(cross), len(diagonal)).T, corner)

    def first(self, columns: int) -> "Information":
        """The matrix with only the first columns of the border: the others are held fixed."""
        corner = self.corner[:columns, :columns]
        return Information(self.diagonal, self.off_diagonal, self.border[:, :columns], corner)

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        return _factorize(self.diagonal, self.off_diagonal)

    def _solve_block(self, right: Floats) -> Floats:
        pivots, multipliers = self._factors
        if len(pivots) < 2 or not right.size:
            return (right.T / pivots).T
        return dpttrs(pivots, multipliers, right)[0]

    @cached_property
    def _reach(self) -> Floats:
        """How far log F0 falls, at its best, per unit of each border parameter."""
        return self._solve_block(self.border)

    @cached_property
    def border_covariance(self) -> Floats:
        """The border's block of the inverse.

        Away from the maximum the likelihood need not be concave in π. Taking the size of each
        curvature keeps a Newton step uphill there, and changes nothing elsewhere.
        """
        schur = self.corner - self.border.T @ self._reach
        scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(schur)), 1e-12))
        values, vectors = np.linalg.eigh(schur * np.outer(scale, scale))
        vectors = vectors * scale[:, None]
        return vectors / np.maximum(np.abs(values), 1e-12) @ vectors.T

    def solve(self, of_steps: Floats, of_border: Floats) -> tuple[Floats, Floats]:
        """Multiply a score, in its two parts, by the inverse."""
        border = self.border_covariance @ (of_border - self._reach.T @ of_steps)
        return self._solve_block(of_steps) - self._reach @ border, border

    @cached_property
    def _block_variance(self) -> Floats:
        """The diagonal of the tridiagonal block's inverse, from its pivots in both directions."""
        backward = _factorize(self.diagonal[::-1], self.off_diagonal[::-1])[0][::-1]
        return np.append(1 / (self._factors[0] + backward - self.diagonal), 0.0)

    def covariance(self, step: Ints) -> Floats:
        """The inverse's rows and columns for log F0 at some steps, and then for the border.

        The inverse of a tridiagonal matrix is the covariance of a Markov chain: between two steps
        it is the later one's variance times the product of the multipliers that link them.
        """
        links = np.append(-self._factors[1], 1.0)[: len(self.diagonal)]
        size = np.append(0.0, np.cumsum(np.log(np.maximum(np.abs(links), 1e-300))))
        sign = np.append(1.0, np.cumprod(np.where(links < 0, -1.0, 1.0)))
        early, late = np.minimum.outer(step, step), np.maximum.outer(step, step)
        chain = sign[early] * sign[late] * np.exp(size[late] - size[early])
        columns = len(self.corner)
        reach = np.vstack([self._reach, np.zeros(columns)])
        loadings = np.vstack([-reach[step], np.eye(columns)])
        through_border = loadings @ self.border_covariance @ loadings.T
        return np.pad(chain * self._block_variance[late], (0, columns)) + through_border


def _factorize(diagonal: Floats, off_diagonal: Floats) -> tuple[Floats, Floats]:
    """The pivots and multipliers of L·D·L'. LAPACK's wrapper needs at least two rows."""
    pivots, multipliers = diagonal, off_diagonal
    if len(diagonal) > 1:
        pivots, multipliers, _ = dpttrf(diagonal, off_diagonal)
    if not np.all(pivots > 0):
        raise np.linalg.LinAlgError("The information about F0 is not positive definite.")
    return pivots, multipliers
