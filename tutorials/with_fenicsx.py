"""Solves Poisson's equation on a cube with FEniCSx, 0.5 or newer. Only the import and the KSP type differ from a solve with cg."""

import inspect

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

import sstepcg

cube = mesh.create_unit_cube(MPI.COMM_WORLD, 16, 16, 16)
space = (fem.functionspace if hasattr(fem, "functionspace") else fem.FunctionSpace)(cube, ("Lagrange", 1))
floor = fem.locate_dofs_geometrical(space, lambda point: np.isclose(point[2], 0))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

# From 0.10, a problem needs a prefix for its options.
prefix = {"petsc_options_prefix": "poisson_"} if "petsc_options_prefix" in inspect.signature(LinearProblem).parameters else {}
problem = LinearProblem(
    ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    ufl.inner(1, v) * ufl.dx,
    bcs=[fem.dirichletbc(PETSc.ScalarType(0), floor, space)],
    petsc_options={"ksp_type": "sstepcg", "ksp_sstepcg_s": 4, "pc_type": "jacobi", "ksp_rtol": 1e-10},
    **prefix,
)
problem.solve()

residual = (problem.b - problem.A * problem.solver.getSolution()).norm()
PETSc.Sys.Print(f"{problem.solver.its} steps, {sstepcg.statistics(problem.solver).reductions} reductions, residual {residual:.1e}")
