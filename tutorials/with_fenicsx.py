"""Solves Poisson's equation on a cube with FEniCSx 0.5. Only the import and the KSP type differ from a solve with cg."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

import sstepcg

cube = mesh.create_unit_cube(MPI.COMM_WORLD, 16, 16, 16)
space = fem.FunctionSpace(cube, ("Lagrange", 1))
floor = fem.locate_dofs_geometrical(space, lambda point: np.isclose(point[2], 0))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

problem = LinearProblem(
    ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    ufl.inner(1, v) * ufl.dx,
    bcs=[fem.dirichletbc(PETSc.ScalarType(0), floor, space)],
    petsc_options={"ksp_type": "sstepcg", "ksp_sstepcg_s": 4, "pc_type": "jacobi", "ksp_rtol": 1e-10},
)
solution = problem.solve()

residual = (problem.b - problem.A * solution.vector).norm()
PETSc.Sys.Print(f"{problem.solver.its} steps, {sstepcg.statistics(problem.solver).reductions} reductions, residual {residual:.1e}")
