"""Writes the matrix of linear or quadratic finite elements on a tetrahedral mesh: in Gmsh's own node order, or cut into parts."""

import argparse
from pathlib import Path

import gmsh
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

PETSC_MAT_CLASSID, PETSC_VEC_CLASSID = 1211216, 1211214
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def generate(spacing: float) -> tuple[Floats, Integers, Integers]:
    """Meshes a unit cube with a spherical hole; returns the points, the tetrahedra and the boundary nodes."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.cut([(3, gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1))], [(3, gmsh.model.occ.addSphere(0.4, 0.5, 0.6, 0.2))])
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)
    gmsh.option.setNumber("Mesh.Algorithm3D", 10)
    gmsh.model.mesh.generate(3)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = np.zeros((int(tags.max()) + 1, 3))
    points[tags] = coordinates.reshape(-1, 3)
    used, tetrahedra = np.unique(gmsh.model.mesh.getElementsByType(4)[1].astype(np.int64), return_inverse=True)
    boundary = np.searchsorted(used, np.unique(gmsh.model.mesh.getElementsByType(2)[1].astype(np.int64)))
    gmsh.finalize()
    return points[used], tetrahedra.reshape(-1, 4), boundary


def geometry(points: Floats, tetrahedra: Integers) -> tuple[Floats, Floats]:
    """The gradients of each element's barycentric coordinates, and its volume times a coefficient from 1 to 100."""
    edges = points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]]
    gradients = np.linalg.inv(edges)
    weight = 10 ** (1 + np.sin(9 * points[tetrahedra].mean(axis=1)).prod(axis=1)) * np.abs(np.linalg.det(edges)) / 6
    return np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2), weight


def add_up(local: Floats, unknowns: Integers) -> sp.csr_matrix:
    count = unknowns.shape[1]
    return sp.csr_matrix((local.ravel(), (np.repeat(unknowns, count, axis=1).ravel(), np.tile(unknowns, count).ravel())))


def assemble(points: Floats, tetrahedra: Integers, elastic: bool) -> sp.csr_matrix:
    """Diffusion, or elasticity with Poisson's ratio 0.3."""
    gradients, weight = geometry(points, tetrahedra)
    local = np.einsum("e,eki,ekj->eij", weight, gradients, gradients)
    unknowns = tetrahedra
    if elastic:
        outer = np.einsum("e,epi,eqj->eipjq", weight, gradients, gradients)
        local = 0.3 / (1.3 * 0.4) * outer + (outer.transpose(0, 1, 4, 3, 2) + np.einsum("eij,pq->eipjq", local, np.eye(3))) / 2.6
        unknowns = (3 * tetrahedra[:, :, None] + np.arange(3)).reshape(-1, 12)
    return add_up(local, unknowns)


def partition(points: Floats, elements: Integers, parts: int) -> Integers:
    """The nodes, cut by slanted planes into the shares that PETSc gives its ranks, each in a banded order."""
    graph = add_up(np.ones(elements.size * elements.shape[1]), elements)
    shares = np.array_split(np.argsort(points @ np.array([1, 0.6, 0.3])), parts)
    return np.concatenate([nodes[reverse_cuthill_mckee(graph[nodes][:, nodes], symmetric_mode=True)] for nodes in shares])


def fix(matrix: sp.csr_matrix, fixed: NDArray[np.bool_]) -> None:
    """Makes those rows and columns the identity's, and keeps their pattern, as finite element programs do."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    touched = fixed[rows] | fixed[matrix.indices]
    matrix.data[touched] = (rows == matrix.indices)[touched]


def quadratic(points: Floats, tetrahedra: Integers, fixed: NDArray[np.bool_], parts: int) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Diffusion with quadratic elements, and the interpolation from linear ones. An edge is fixed if both its ends are."""
    first, second = np.triu_indices(4)  # an unknown lies midway between two vertices, which may be the same
    pairs, unknowns = np.unique(
        np.sort(np.stack([tetrahedra[:, first], tetrahedra[:, second]], axis=2).reshape(-1, 2)), axis=0, return_inverse=True
    )
    order = partition(points[pairs].mean(axis=1), unknowns.reshape(-1, 10), parts)
    pairs, unknowns = pairs[order], np.argsort(order)[unknowns.reshape(-1, 10)]
    gradients, weight = geometry(points, tetrahedra)
    local = np.zeros((len(tetrahedra), 10, 10))
    for at in (5 - np.sqrt(5)) / 20 + np.eye(4) / np.sqrt(5):  # the four points of a rule that is exact here
        edges = 4 * (at[first] * gradients[:, :, second] + at[second] * gradients[:, :, first])
        slopes = np.where(first == second, (4 * at[first] - 1) * gradients[:, :, first], edges)
        local += np.einsum("e,eki,ekj->eij", weight / 4, slopes, slopes)
    matrix, held = add_up(local, unknowns).sorted_indices(), fixed[pairs[:, 0]] & fixed[pairs[:, 1]]
    fix(matrix, held)
    halves = 0.5 * (fixed[pairs] == held[:, None])
    interpolation = sp.csr_matrix((halves.ravel(), (np.repeat(np.arange(len(pairs)), 2), pairs.ravel())))
    interpolation.eliminate_zeros()
    return matrix, interpolation


def as_bytes(matrix: sp.csr_matrix) -> bytes:
    integers = np.concatenate([[PETSC_MAT_CLASSID, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices])
    return bytes(integers.astype(">i4").tobytes() + matrix.data.astype(">f8").tobytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="a PETSc binary file, for real scalars and 32-bit indices")
    parser.add_argument("--spacing", type=float, default=0.0103, help="the default gives over 500,000 nodes")
    parser.add_argument("--parts", type=int, help="cut the mesh for that many ranks, and keep its Dirichlet rows")
    parser.add_argument("--elastic", action="store_true", help="with parts: clamped on one face, and followed by the coordinates")
    parser.add_argument("--quadratic", action="store_true", help="with parts: followed by the interpolation from linear elements")
    arguments = parser.parse_args()
    points, tetrahedra, boundary = generate(arguments.spacing)
    fixed = points[:, 0] < 1e-9 if arguments.elastic else np.isin(np.arange(len(points)), boundary)
    more = b""
    if arguments.parts:
        order = partition(points, tetrahedra, arguments.parts)
        points, tetrahedra, fixed = points[order], np.argsort(order)[tetrahedra], fixed[order]
    if arguments.parts and arguments.quadratic:
        matrix, interpolation = quadratic(points, tetrahedra, fixed, arguments.parts)
        more = as_bytes(interpolation)
    elif arguments.parts:
        matrix = assemble(points, tetrahedra, arguments.elastic).sorted_indices()
        fix(matrix, np.repeat(fixed, 3 if arguments.elastic else 1))
    else:
        matrix = assemble(points, tetrahedra, False)[~fixed][:, ~fixed].sorted_indices()
    if arguments.elastic:
        more = np.array([PETSC_VEC_CLASSID, points.size], ">i4").tobytes() + points.astype(">f8").tobytes()
    arguments.output.write_bytes(as_bytes(matrix) + more)
    print(f"{arguments.output}: {matrix.shape[0]} rows, {matrix.nnz} entries")


if __name__ == "__main__":
    main()
