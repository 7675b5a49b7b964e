"""Writes the matrix of linear finite elements on a tetrahedral mesh: in Gmsh's own node order, or cut into parts."""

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


def assemble(points: Floats, tetrahedra: Integers, elastic: bool) -> sp.csr_matrix:
    """Diffusion, or elasticity with Poisson's ratio 0.3, for a coefficient from 1 to 100."""
    edges = points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]]
    gradients = np.linalg.inv(edges)
    gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
    weight = 10 ** (1 + np.sin(9 * points[tetrahedra].mean(axis=1)).prod(axis=1)) * np.abs(np.linalg.det(edges)) / 6
    local = np.einsum("e,eki,ekj->eij", weight, gradients, gradients)
    unknowns = tetrahedra
    if elastic:
        outer = np.einsum("e,epi,eqj->eipjq", weight, gradients, gradients)
        local = 0.3 / (1.3 * 0.4) * outer + (outer.transpose(0, 1, 4, 3, 2) + np.einsum("eij,pq->eipjq", local, np.eye(3))) / 2.6
        unknowns = (3 * tetrahedra[:, :, None] + np.arange(3)).reshape(-1, 12)
    count = unknowns.shape[1]
    return sp.csr_matrix((local.ravel(), (np.repeat(unknowns, count, axis=1).ravel(), np.tile(unknowns, count).ravel())))


def partition(points: Floats, tetrahedra: Integers, parts: int) -> Integers:
    """The nodes, cut by slanted planes into the shares that PETSc gives its ranks, each in a banded order."""
    graph = sp.csr_matrix((np.ones(4 * tetrahedra.size), (np.repeat(tetrahedra, 4, axis=1).ravel(), np.tile(tetrahedra, 4).ravel())))
    shares = np.array_split(np.argsort(points @ np.array([1, 0.6, 0.3])), parts)
    return np.concatenate([nodes[reverse_cuthill_mckee(graph[nodes][:, nodes], symmetric_mode=True)] for nodes in shares])


def fix(matrix: sp.csr_matrix, fixed: NDArray[np.bool_]) -> None:
    """Makes those rows and columns the identity's, and keeps their pattern, as finite element programs do."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    touched = fixed[rows] | fixed[matrix.indices]
    matrix.data[touched] = (rows == matrix.indices)[touched]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="a PETSc binary file, for real scalars and 32-bit indices")
    parser.add_argument("--spacing", type=float, default=0.0103, help="the default gives over 500,000 nodes")
    parser.add_argument("--parts", type=int, help="cut the mesh for that many ranks, and keep its Dirichlet rows")
    parser.add_argument("--elastic", action="store_true", help="with parts: clamped on one face, and followed by the coordinates")
    arguments = parser.parse_args()
    points, tetrahedra, boundary = generate(arguments.spacing)
    fixed = points[:, 0] < 1e-9 if arguments.elastic else np.isin(np.arange(len(points)), boundary)
    if arguments.parts:
        order = partition(points, tetrahedra, arguments.parts)
        points = points[order]
        matrix = assemble(points, np.argsort(order)[tetrahedra], arguments.elastic).sorted_indices()
        fix(matrix, np.repeat(fixed[order], 3 if arguments.elastic else 1))
    else:
        matrix = assemble(points, tetrahedra, False)[~fixed][:, ~fixed].sorted_indices()
    integers = np.concatenate([[PETSC_MAT_CLASSID, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices])
    coordinates = np.array([PETSC_VEC_CLASSID, points.size], ">i4").tobytes() + points.astype(">f8").tobytes() if arguments.elastic else b""
    arguments.output.write_bytes(integers.astype(">i4").tobytes() + matrix.data.astype(">f8").tobytes() + coordinates)
    print(f"{arguments.output}: {matrix.shape[0]} rows, {matrix.nnz} entries")


if __name__ == "__main__":
    main()
