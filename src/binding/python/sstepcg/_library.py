"""Loads libsstepcg into the PETSc of petsc4py, as soon as that is initialised."""

import ctypes
import functools
import sys
from pathlib import Path
from typing import Any


def library_path() -> Path:
    """The plug-in, which `-dll_append` can load into any other program of the same PETSc."""
    return Path(__file__).absolute().with_name("libsstepcg.dylib" if sys.platform == "darwin" else "libsstepcg.so")


def petsc() -> Any:
    """The extension module `petsc4py.PETSc`, or None if it has not been loaded."""
    module = sys.modules.get("petsc4py.PETSc")
    return module if hasattr(module, "Sys") else None


@functools.cache
def _load() -> ctypes.CDLL:
    # With petsc4py's PETSc in view, the plug-in binds to it, and can tell if it was built for another.
    ctypes.CDLL(petsc().__file__, mode=ctypes.RTLD_GLOBAL)
    return ctypes.CDLL(str(library_path()))


def call(function: str, *arguments: object) -> None:
    """Calls a function of the C interface, and raises its error as petsc4py would."""
    code = getattr(_load(), function)(*arguments)
    if code:
        raise petsc().Error(code)


def call_petsc(function: str, *arguments: object) -> None:
    """Calls a function of PETSc's own that petsc4py may lack."""
    code = getattr(ctypes.CDLL(petsc().__file__), function)(*arguments)
    if code:
        raise petsc().Error(code)


def _register_once_initialised(module: Any) -> Any:
    if module.Sys.isInitialized():
        call("KSPSStepCGRegister")
    elif not hasattr(module._initialize, "__wrapped__"):
        initialize = module._initialize

        @functools.wraps(initialize)
        def initialize_and_register(*arguments: object, **keywords: object) -> None:
            initialize(*arguments, **keywords)
            call("KSPSStepCGRegister")

        module._initialize = initialize_and_register
    return module


def register_with_petsc4py() -> None:
    """Registers the type now or later.

    PETSc has no hook for its own start, and a `-dll_append` of the user's would displace one of ours. But
    both `petsc4py.init` and `import petsc4py.PETSc` call `ImportPETSc` and then `_initialize`.
    """
    if petsc():
        _register_once_initialised(petsc())
        return
    try:
        import petsc4py.lib
    except ImportError:
        return  # the performance model works without it
    load = petsc4py.lib.ImportPETSc
    petsc4py.lib.ImportPETSc = lambda *arguments, **keywords: _register_once_initialised(load(*arguments, **keywords))
