"""Conjugate gradients with PETSc's geometric multigrid, for the second-order Laplacian on any mesh.

A DMDA coarsens only sizes that halve evenly on every rank. So the levels are built here: each is a regular
mesh over the same box with about half the nodes per axis, whether or not its cells nest.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np

from ppmpy.domain.boundaries import Condition
from ppmpy.mesh.grid import Grid
from ppmpy.mesh.layout import Layout
from ppmpy.mesh.petsc import check_indices, load, set_up, solve, start_from, viewing

_COARSEST = 200  # nodes, solved directly
_ROWS_AT_A_TIME = 1 << 16

#: A term of a matrix that is a product over the axes: per axis, each row's column and weight.
_Term = Sequence[tuple[np.ndarray, np.ndarray]]
_Terms = Callable[[list[np.ndarray]], Iterator[_Term]]


class Multigrid:
    """Solves (-laplace + screening^2) u = f, with zero values on the walls. Collective."""

    def __init__(
        self, mesh: Grid, walls: Mapping[str, Condition], screening: float, *, tolerance: float, prefix: str
    ) -> None:
        petsc = self._petsc = load(mesh.comm)
        self._mesh, self._walls, self._screening = mesh, walls, screening
        check_indices(petsc, 2**3 * -(-prod(mesh.shape) // mesh.comm.size), "matrix entries on one rank")
        singular = not screening and all(condition.mirror_sign > 0 for condition in walls.values())
        levels = list(_levels(mesh.layout, mesh.box.lengths))[::-1]
        operators = [self._matrix(level, level, self._laplacian(level)) for level in levels]
        if singular:
            # Tying one node down makes the direct solve regular, and leaves a balanced problem's answer.
            if mesh.comm.rank == 0:
                operators[0].setValue(0, 0, self._rates(levels[0]).max(), addv=True)
            operators[0].assemble()
            operators[-1].setNullSpace(petsc.NullSpace().create(constant=True, comm=mesh.comm))

        solver = self._solver = petsc.KSP().create(mesh.comm)
        solver.setOptionsPrefix(prefix or None)
        solver.setOperators(operators[-1])
        solver.setType("cg")
        solver.setTolerances(rtol=tolerance, atol=0, max_it=200)
        cycle = solver.getPC()
        cycle.setType("mg")
        cycle.setMGLevels(len(levels))
        for number, operator in enumerate(operators):
            cycle.getMGSmoother(number).setOperators(operator)
        for number, (coarse, fine) in enumerate(pairwise(levels), 1):
            cycle.setMGInterpolation(number, self._matrix(fine, coarse, self._interpolation(fine, coarse)))
        # Jacobi gives the same iterates on any rank count, and its spectrum is known to end at 2.
        smoother = {
            "ksp_type": "chebyshev",
            "ksp_max_it": 2,
            "ksp_chebyshev_eigenvalues": "0.4,2",
            "pc_type": "jacobi",
        }
        set_up(petsc, solver, {"mg_levels_": smoother})
        self._vectors = operators[-1].createVecs()
        self.iterations = 0

    def solve(self, source: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        result = np.zeros(source.shape) if guess is None else guess.copy()
        with (
            viewing(self._vectors[0], np.ascontiguousarray(source)) as f,
            viewing(self._vectors[1], result) as u,
        ):
            start_from(self._solver, f, u, guess is not None)
            self.iterations = solve(self._solver, f, u, "the Poisson solve")
        return result

    def _inside(self, axis: int, index: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The node that each index stands for, one beyond an edge included, and its sign."""
        if self._mesh.box.periodic[axis]:
            return index % count, np.ones(len(index))
        lower, upper = (self._walls["xyz"[axis] + end].mirror_sign for end in "-+")
        return index.clip(0, count - 1), np.where(index < 0, lower, np.where(index >= count, upper, 1.0))

    def _rates(self, level: Layout) -> np.ndarray:
        """1 / spacing^2 per axis, and screening^2. Each is scaled by the cell's volume, so that restriction
        is the transpose of interpolation."""
        rates = np.append(level.shape / self._mesh.box.lengths, self._screening) ** 2
        return rates * prod(self._mesh.shape) / prod(level.shape)

    def _laplacian(self, level: Layout) -> _Terms:
        *rates, decay = self._rates(level)

        def terms(indices: list[np.ndarray]) -> Iterator[_Term]:
            same = [(index, np.ones(len(index))) for index in indices]
            yield [(indices[0], same[0][1] * (2 * sum(rates) + decay)), *same[1:]]
            for (axis, index), step in product(enumerate(indices), (-1, 1)):
                column, sign = self._inside(axis, index + step, level.shape[axis])
                yield [*same[:axis], (column, -rates[axis] * sign), *same[axis + 1 :]]

        return terms

    def _interpolation(self, fine: Layout, coarse: Layout) -> _Terms:
        def along(axis: int, index: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            if coarse.shape[axis] == fine.shape[axis]:
                yield index, np.ones(len(index))
                return
            left, part = np.divmod((index + 0.5) * coarse.shape[axis] / fine.shape[axis] - 0.5, 1)
            for step, weight in enumerate((1 - part, part)):
                column, sign = self._inside(axis, left.astype(int) + step, coarse.shape[axis])
                yield column, weight * sign

        return lambda indices: product(*(along(axis, index) for axis, index in enumerate(indices)))

    def _matrix(self, rows: Layout, columns: Layout, terms: _Terms) -> Any:
        """The sum of the terms, assembled a few planes at a time."""
        petsc, (planes, *rest) = self._petsc, rows.indices()
        width, own = len(list(terms(rows.indices()))), prod(columns.block)
        matrix = petsc.Mat().createAIJ(
            ((prod(rows.block), prod(rows.shape)), (own, prod(columns.shape))),
            nnz=(min(width, own), min(width, prod(columns.shape) - own)),
            comm=rows.comm,
        )
        step = max(_ROWS_AT_A_TIME // max(prod(rows.block[1:]), 1), 1)
        for first in range(0, len(planes), step):
            indices = [planes[first : first + step], *rest]
            numbers = rows.numbers(indices).reshape(-1, 1).astype(petsc.IntType)
            where, values = np.empty((len(numbers), width), petsc.IntType), np.empty((len(numbers), width))
            for k, term in enumerate(terms(indices)):
                where[:, k] = columns.numbers([column for column, _ in term]).ravel()
                values[:, k] = reduce(np.multiply.outer, [weight for _, weight in term]).ravel()
            matrix.setValuesRCV(numbers, where, values, addv=True)
        matrix.assemble()
        return matrix


def _levels(layout: Layout, lengths: np.ndarray) -> Iterator[Layout]:
    """Two or more levels. Only the finest axes are coarsened, since a point smoother smooths only those."""
    yield layout
    while True:
        shape = np.array(layout.shape)
        spacing = np.where(shape > 1, lengths / shape, np.inf)
        layout = layout.coarsened(np.where(spacing < 1.42 * spacing.min(), (shape + 1) // 2, shape).tolist())
        yield layout
        if prod(layout.shape) <= _COARSEST:
            return
