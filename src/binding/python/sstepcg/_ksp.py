"""Typed access to the settings and the statistics of a KSP of type sstepcg."""

from __future__ import annotations

import ctypes
import dataclasses
import operator
from typing import TYPE_CHECKING, Any, Literal, get_args

from ._library import call, call_petsc, petsc

if TYPE_CHECKING:
    from petsc4py.PETSc import KSP, Mat

GramSolver = Literal["fgs", "cholesky"]
Estimator = Literal["ritz", "power"]
Backend = Literal["auto", "vec", "host", "cuda", "cublas"]
SIMD = Literal["auto", "baseline", "avx2", "avx512"]
Fused = Literal["auto", "on", "off"]
PCStorage = Literal["double", "single"]


@dataclasses.dataclass(frozen=True)
class Settings:
    """Each field is the option `-ksp_sstepcg_<field>`. `eigenvalues` is (emin, emax), or (0, 0) for none."""

    s: int
    auto_s: bool
    adaptive: bool
    residual_replacement: bool
    gram_solver: GramSolver
    gram_sweeps: int
    gram_rtol: float
    estimator: Estimator
    backend: Backend
    simd: SIMD
    fused: Fused
    eigenvalues: tuple[float, float]
    cache_size: float = 0.0
    max_memory: float = -1.0
    reproducible: bool = False
    pc_storage: PCStorage = "double"


@dataclasses.dataclass(frozen=True)
class Statistics:
    """The latest solve: the counts of `KSPSStepCGCount`, in its order, and the Chebyshev interval."""

    blocks: int
    reductions: int
    matmults: int
    pcapplies: int
    fused_blocks: int
    analyses: int
    shortenings: int
    plain_steps: int
    replacements: int
    final_s: int
    interval: tuple[float, float]


# The name in C and the type of each setting
_SETTINGS: dict[str, tuple[str, Any]] = {
    "s": ("S", int),
    "auto_s": ("AutoS", bool),
    "adaptive": ("Adaptive", bool),
    "residual_replacement": ("ResidualReplacement", bool),
    "gram_solver": ("GramSolver", GramSolver),
    "gram_sweeps": ("GramSweeps", int),
    "gram_rtol": ("GramTolerance", float),
    "estimator": ("Estimator", Estimator),
    "backend": ("Backend", Backend),
    "simd": ("SIMD", SIMD),
    "fused": ("Fused", Fused),
    "cache_size": ("CacheSize", float),
    "pc_storage": ("PCStorage", PCStorage),
    "max_memory": ("MaxMemory", float),
    "reproducible": ("Reproducible", bool),
}


def _c_type(kind: Any) -> Any:
    import numpy as np

    if kind in (int, float):
        return np.ctypeslib.as_ctypes_type(petsc().IntType if kind is int else petsc().RealType)
    return ctypes.c_int  # an enumeration, or room for a PetscBool of either size


def _get(ksp: KSP, name: str, kind: Any, *arguments: int, count: int = 1) -> list[Any]:
    values = [_c_type(kind)() for _ in range(count)]
    call(f"KSPSStepCGGet{name}", _handle(ksp), *arguments, *map(ctypes.byref, values))
    return [get_args(kind)[value.value] if get_args(kind) else kind(value.value) for value in values]


def _bounds(ksp: KSP, name: str) -> tuple[float, float]:
    emax, emin = _get(ksp, name, float, count=2)
    return emin, emax


def _handle(ksp: KSP) -> ctypes.c_void_p:
    if not isinstance(ksp, petsc().KSP) or not ksp.handle or ksp.getType() != "sstepcg":
        raise TypeError("expected a KSP of type sstepcg")
    return ctypes.c_void_p(ksp.handle)


def _to_c(field: str, value: Any) -> object:
    kind = _SETTINGS[field][1]
    if get_args(kind):
        if value not in get_args(kind):
            raise ValueError(f"{field} must be one of {', '.join(get_args(kind))}, not {value!r}")
        return get_args(kind).index(value)
    converted = _c_type(kind)(operator.index(value) if kind is int else kind(value))
    if kind is int and converted.value != value:
        raise OverflowError(f"{field} is too large for a PetscInt")
    return converted


def settings(ksp: KSP) -> Settings:
    """The settings in force."""
    values = {field: _get(ksp, name, kind)[0] for field, (name, kind) in _SETTINGS.items()}
    return Settings(**values, eigenvalues=_bounds(ksp, "Eigenvalues"))


def configure(
    ksp: KSP,
    *,
    s: int | None = None,
    auto_s: bool | None = None,
    adaptive: bool | None = None,
    residual_replacement: bool | None = None,
    gram_solver: GramSolver | None = None,
    gram_sweeps: int | None = None,
    gram_rtol: float | None = None,
    estimator: Estimator | None = None,
    backend: Backend | None = None,
    simd: SIMD | None = None,
    fused: Fused | None = None,
    eigenvalues: tuple[float, float] | None = None,
    cache_size: float | None = None,
    max_memory: float | None = None,
    reproducible: bool | None = None,
    pc_storage: PCStorage | None = None,
) -> None:
    """Changes the settings that are given. All ranks must give the same."""
    given = locals()
    for field, (name, _) in _SETTINGS.items():
        if given[field] is not None:
            call(f"KSPSStepCGSet{name}", _handle(ksp), _to_c(field, given[field]))
    if eigenvalues is not None:
        emin, emax = map(_c_type(float), eigenvalues)
        call("KSPSStepCGSetEigenvalues", _handle(ksp), emax, emin)


def mat_solve(ksp: KSP, b: Mat, x: Mat) -> None:
    """`ksp.matSolve(b, x)`, also where petsc4py is too old to have it, as 3.18 is. The KSP may be of any type."""
    if not all(isinstance(given, kind) and given.handle for given, kind in ((ksp, petsc().KSP), (b, petsc().Mat), (x, petsc().Mat))):
        raise TypeError("expected a KSP and two dense matrices")
    call_petsc("KSPMatSolve", *(ctypes.c_void_p(given.handle) for given in (ksp, b, x)))


def statistics(ksp: KSP) -> Statistics:
    """What the latest solve did."""
    fields = dataclasses.fields(Statistics)[:-1]
    counts = {field.name: _get(ksp, "Count", int, which)[0] for which, field in enumerate(fields)}
    return Statistics(**counts, interval=_bounds(ksp, "Interval"))
