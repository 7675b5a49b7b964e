"""s-step conjugate gradients for petsc4py.

After `import sstepcg`, before or after petsc4py, `ksp.setType("sstepcg")` and `-ksp_type sstepcg` work.
The import does not initialise PETSc.
"""

from . import _library
from ._ksp import Settings, Statistics, configure, mat_solve, settings, statistics
from ._library import library_path

__all__ = ["Settings", "Statistics", "configure", "library_path", "mat_solve", "settings", "statistics"]

_library.register_with_petsc4py()
