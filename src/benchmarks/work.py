"""Products and reductions against cg's, on systems with awkward spectra. It needs petsc4py.

The even seeds are for tuning, and the odd ones for reporting.
"""

import argparse
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.random import Generator
from numpy.typing import NDArray
from petsc4py import PETSc

import sstepcg

LONG_SOLVE = 60


def diffusion(random: Generator, conductivity: Callable[[int], NDArray[Any]], stretch: float = 1) -> sp.csr_matrix:
    """On a square or a cube of a few thousand cells, held on one face."""
    dimensions = int(random.integers(2, 4))
    side = int(random.integers(40, 70) if dimensions == 2 else random.integers(12, 18))
    step, cells = sp.eye(side - 1, side) - sp.eye(side - 1, side, 1), conductivity(side**dimensions)
    matrix = sp.diags(2 * cells * (np.arange(cells.size) < cells.size // side))
    for axis in range(dimensions):
        gradient = sp.kron(sp.kron(sp.eye(side**axis), step), sp.eye(side ** (dimensions - 1 - axis)))
        matrix += gradient.T @ sp.diags((stretch if axis else 1) * 2 / (abs(gradient) @ (1 / cells))) @ gradient
    return sp.csr_matrix(matrix)


def varying(random: Generator, stretch: float = 1) -> sp.csr_matrix:
    return diffusion(random, lambda count: np.exp(random.standard_normal(count)), stretch)


def penalised(random: Generator) -> sp.csr_matrix:
    matrix = varying(random)
    return sp.csr_matrix(matrix + sp.diags(10 ** random.uniform(8, 16) * (random.random(matrix.shape[0]) < 0.02)))


def jumps(random: Generator) -> sp.csr_matrix:
    return diffusion(random, lambda count: 10 ** (random.uniform(2, 6) * (np.sin(np.arange(count) * random.uniform(0.002, 0.02)) > 0.7)))


def hub(random: Generator) -> sp.csr_matrix:
    count = int(random.integers(1000, 4000))
    ends = random.integers(0, count, (2, 3 * count))
    ends[0, : count // 2] = 0
    edges = sp.coo_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))
    return sp.csr_matrix(sp.csgraph.laplacian(edges + edges.T) + 10 ** random.uniform(-4, -1) * sp.eye(count))


def truss(random: Generator) -> sp.csr_matrix:
    """A cantilever, whose rigid modes are not declared."""
    height = int(random.integers(8, 20))
    points = np.array(list(np.ndindex(4 * height, height)), float)
    pairs = np.array(
        [(i, j) for i in range(len(points)) for j in range(max(0, i - height - 1), i) if abs(points[i] - points[j]).max() == 1]
    )
    along = points[pairs[:, 0]] - points[pairs[:, 1]]
    columns = (2 * pairs[:, :, None] + np.arange(2)).ravel()
    strain = sp.csr_matrix((np.hstack([along, -along]).ravel(), columns, 4 * np.arange(len(pairs) + 1)))
    return sp.csr_matrix(strain.T @ sp.diags(random.uniform(1, 3, len(pairs))) @ strain)[2 * height :, 2 * height :]


FAMILIES: dict[str, Callable[[Generator], sp.csr_matrix]] = {
    "varying": varying,
    "penalty": penalised,
    "jumps": jumps,
    "stretched": lambda random: varying(random, 10 ** random.uniform(-4, -1)),
    "hub": hub,
    "truss": truss,
}
# On the first family: a null space that the matrix lacks, a smoother that is not linear, and a loose test of the program's own
TWISTS = ["null space", "smoother", "own test"]


def solves(
    matrix: sp.csr_matrix, pc: str, seed: int, s: int | None, pool: dict[str, Any], twist: str = ""
) -> Iterator[tuple[int, int, int] | None]:
    """Steps, products and reductions for three right-hand sides in turn: with cg if s is None. Solvers share the pool's preconditioner."""
    if not pool:
        pool["A"] = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
        pool["pc"] = PETSc.PC().create()
        pool["pc"].setType(pc)
        pool["pc"].setOperators(pool["A"])
        if twist == "null space":
            pool["A"].setNullSpace(PETSc.NullSpace().create(constant=True))
        if twist == "smoother" and pc == "gamg":
            pool["pc"].setUp()
            for level in range(1, pool["pc"].getMGLevels()):
                pool["pc"].getMGSmoother(level).setType("cg")
    ksp, random = PETSc.KSP().create(), np.random.default_rng(seed)
    ksp.setPC(pool["pc"])
    ksp.setType("sstepcg" if s else "cg")
    ksp.setTolerances(rtol=1e-8, max_it=10000)
    if s:
        sstepcg.configure(ksp, s=s, fused="off")
    x, b = pool["A"].createVecs()
    if twist == "own test":
        ksp.setConvergenceTest(lambda ksp, _step, _norm: ksp.buildResidual().norm() < 10.0 ** -(2 + seed % 4) * b.norm())
    noise = random.standard_normal(matrix.shape[0])
    for k in random.permutation(3):
        b.array[:] = [noise, matrix @ noise, np.ones(noise.size)][k]
        ksp.solve(b, x)
        done = sstepcg.statistics(ksp) if s else None
        yield (ksp.its, done.matmults if done else ksp.its, done.reductions if done else 0) if ksp.reason > 0 else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="Matrix Market files")
    parser.add_argument("--tuning", action="store_true", help="take the even seeds")
    parser.add_argument("--each", action="store_true", help="print each system")
    arguments = parser.parse_args()
    seeds = range(not arguments.tuning, 12, 2)
    systems = [(f"{name} {seed}", make(np.random.default_rng(seed)), seed) for name, make in FAMILIES.items() for seed in seeds]
    systems += [(f"{twist} {seed}", varying(np.random.default_rng(seed)), seed) for twist in TWISTS for seed in seeds]
    read = [(path.name, sp.csr_matrix(scipy.io.mmread(path)), seeds[0]) for path in arguments.files]
    public = [system for system in read if system[1].dtype.kind != "c"]
    for _, matrix, _ in systems + public:
        matrix.sort_indices()

    for pc in ["gamg", "hypre", "icc"]:
        pairs, failed = [], 0
        for name, matrix, seed in systems + public:
            pool: dict[str, Any] = {}
            runs = [list(solves(matrix, pc, seed, s, pool, name.rpartition(" ")[0])) for s in (None, 4)]
            both = [(cg, ours) for cg, ours in zip(*runs, strict=True) if cg]
            failed += sum(not ours for _, ours in both)
            pairs += [(cg, ours) for cg, ours in both if ours]
            if arguments.each and any(not ours or ours[1] > 1.15 * cg[1] + 2 for cg, ours in both):
                print(" ", pc, name, both)
        within = statistics.mean(ours[1] <= 1.15 * cg[1] + 2 for cg, ours in pairs)
        total, rate = (sum(ours[k] for _, ours in pairs) / sum(cg[1] for cg, _ in pairs) for k in (1, 2))
        print(f"{pc}: {len(pairs)} solves, {failed} failed; {within:.1%} within 1.15x + 2; products {total:.3f}x; reductions {rate:.2f}")

    rates, worse = [], 0
    for name, matrix, seed in public:
        pool = {}
        cg, *ours = (next(solves(matrix, "jacobi", seed, s, pool)) for s in (None, 4, 8, 16))
        done = [result for result in ours if result]
        if cg and cg[0] >= LONG_SOLVE:
            if arguments.each or len(done) < len(ours):
                print(f"  jacobi {name}: cg {cg[0]} steps;", *(f"{result[0]} at {result[2] / result[0]:.2f};" for result in done))
            rates.append(done[1][2] / done[1][0])
            worse += max(result[2] for result in done) > 1.25 * done[0][2]
    if rates:
        print(
            f"jacobi: on {worse} of {len(rates)} files a larger s makes 1.25x the reductions; median, s = 8: {statistics.median(rates):.3f}"
        )


if __name__ == "__main__":
    main()
