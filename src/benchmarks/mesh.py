"""Writes the P1 finite element matrix of a diffusion problem on a tetrahedral mesh, in Gmsh's own node order."""

import argparse
from pathlib import Path

import gmsh
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

PETSC_MAT_CLASSID = 1211216


def generate(spacing: float) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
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
    tetrahedra = gmsh.model.mesh.getElementsByType(4)[1].astype(np.int64).reshape(-1, 4)
    boundary = gmsh.model.mesh.getElementsByType(2)[1].astype(np.int64)
    gmsh.finalize()
    return points, tetrahedra, boundary


def assemble(spacing: float) -> sp.csr_matrix:
    """The stiffness matrix for a coefficient from 1 to 100, without the Dirichlet nodes."""
    points, tetrahedra, boundary = generate(spacing)
    edges = points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]]
    gradients = np.linalg.inv(edges)
    gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
    coefficient = 10 ** (1 + np.sin(9 * points[tetrahedra].mean(axis=1)).prod(axis=1))
    local = np.einsum("e,eki,ekj->eij", coefficient * np.abs(np.linalg.det(edges)) / 6, gradients, gradients)
    matrix = sp.csr_matrix((local.ravel(), (np.repeat(tetrahedra, 4, axis=1).ravel(), np.tile(tetrahedra, 4).ravel())))
    free = np.setdiff1d(tetrahedra, boundary)
    return matrix[free][:, free].sorted_indices()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="a PETSc binary file, for real scalars and 32-bit indices")
    parser.add_argument("--spacing", type=float, default=0.0103, help="the default gives over 500,000 rows")
    arguments = parser.parse_args()
    matrix = assemble(arguments.spacing)
    integers = np.concatenate([[PETSC_MAT_CLASSID, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices])
    arguments.output.write_bytes(integers.astype(">i4").tobytes() + matrix.data.astype(">f8").tobytes())
    print(f"{arguments.output}: {matrix.shape[0]} rows, {matrix.nnz} entries")


if __name__ == "__main__":
    main()
