"""Solves a tridiagonal system with petsc4py. PETSc options may follow on the command line."""

import sys

import petsc4py

import sstepcg

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

n = 100
A = PETSc.Mat().createAIJ((n, n), nnz=3)
for i in range(*A.getOwnershipRange()):
    for j in range(max(i - 1, 0), min(i + 2, n)):
        A[i, j] = 2 if i == j else -1
A.assemble()
x, b = A.createVecs()
b.set(1)

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setType("sstepcg")
sstepcg.configure(ksp, s=4)
ksp.getPC().setType("jacobi")
ksp.setTolerances(rtol=1e-10)
ksp.setFromOptions()
ksp.solve(b, x)

PETSc.Sys.Print(f"{ksp.its} steps, {sstepcg.statistics(ksp).reductions} reductions, residual {(b - A * x).norm():.1e}")
