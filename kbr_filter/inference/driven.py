"""A transfer between training states that depends on a command."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from kbr_filter.base.arrays import Array
from kbr_filter.inference.gram import Gram, build_gram
from kbr_filter.inference.kernels import Similarity


@dataclass(frozen=True)
class _Product:
    """The kernel on a state's coordinates followed, from `split` on, by a command's."""

    states: Similarity
    commands: Similarity
    split: int

    def between(self, left: Array, right: Array) -> Array:
        (x, u), (other_x, other_u) = (np.hsplit(each, [self.split]) for each in (left, right))
        return self.states.between(x, other_x) * self.commands.between(u, other_u)

    def diagonal(self, coordinates: Array) -> Array:
        x, u = np.hsplit(coordinates, [self.split])
        return self.states.diagonal(x) * self.commands.diagonal(u)


class DrivenTransfer:
    """K(u) = A diag(k(Uⱼ, u)) B, from the conditional mean of the next state given both."""

    def __init__(
        self,
        states: Gram,
        successors: Array,
        kernel: Similarity,
        commands: Array,
        epsilon: float,
        rank: int | None,
    ) -> None:
        points, product = states.coordinates, _Product(states.kernel, kernel, len(successors[0]))
        joint = build_gram(product, np.hstack([points, commands]), rank)
        rows, described = np.arange(len(points)), np.eye(joint.rank)
        if joint.cholesky:
            rows = joint.cholesky.pivots
            described = solve_triangular(joint.cholesky.factor[rows], described, lower=True)
        onto = states.describe(successors) @ joint.regress(described, epsilon)
        self._onto, self._kernel = states.regress(onto, epsilon), kernel
        self._from, self._commands = states.kernel.between(points[rows], points), commands[rows]

    def carry(self, weights: Array, command: Array, backwards: bool = False) -> Array:
        """K(u)w, or K(u)ᵀw."""
        likeness = self._kernel.between(command[None], self._commands)[0]
        if backwards:
            return (weights @ self._onto * likeness) @ self._from
        return self._onto @ (likeness * (self._from @ weights))
