"""Spack's recipe. `spack develop --path CHECKOUT sstepcg@1.4.0` builds it from a checkout."""

from spack.package import depends_on, license, variant, version
from spack_repo.builtin.build_systems.cmake import CMakePackage


class Sstepcg(CMakePackage):
    """s-step preconditioned conjugate gradients, as a plug-in solver for PETSc."""

    has_code = False  # no release archive is published: the source is a checkout

    license("BSD-2-Clause")

    version("1.4.0")

    variant("fortran", default=True, description="Build the Fortran module")
    variant("cuda", default=False, description="Build the CUDA back end")

    depends_on("c", type="build")
    depends_on("cxx", type="build")
    depends_on("fortran", type="build", when="+fortran")
    depends_on("cmake@3.20:", type="build")
    depends_on("mpi")
    depends_on("petsc@3.18: +mpi +shared")
    depends_on("petsc +fortran", when="+fortran")
    depends_on("petsc +cuda", when="+cuda")
    depends_on("cuda", when="+cuda")

    def cmake_args(self) -> list[str]:
        return [
            self.define("PETSC_DIR", self.spec["petsc"].prefix),
            self.define("PETSC_ARCH", ""),
            self.define_from_variant("SSTEPCG_FORTRAN", "fortran"),
            self.define_from_variant("SSTEPCG_CUDA", "cuda"),
        ]
