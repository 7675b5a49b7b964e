"""`python -m sstepcg compare`: cg, pipecg and sstepcg on the user's own system."""

import argparse
import ctypes
import dataclasses
import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ._files import InputError, read_system
from ._library import library_path

PROGRESS_SECONDS = 2.0


@dataclasses.dataclass
class Run:
    solver: str
    s: int | None
    steps: int
    reductions: int
    seconds: float
    true_residual: float
    reason: str
    history: list[tuple[int, float]]

    @property
    def label(self) -> str:
        return self.solver if self.s is None else f"{self.solver} s={self.s}"


def start_petsc(options: list[str]) -> Any:
    """Initialises petsc4py, and returns `petsc4py.PETSc`."""
    try:
        import petsc4py
    except ImportError as error:
        raise InputError("this command needs petsc4py") from error
    petsc4py.init(["sstepcg", *options])
    from petsc4py import PETSc

    return PETSc


class Comparison:
    def __init__(self, options: list[str]) -> None:
        # Loaded before PETSc is, so that PETSc's calls of MPI reach it
        self.pmpi = ctypes.CDLL(str(library_path().with_name("libsstepcg_pmpi.so")), mode=ctypes.RTLD_GLOBAL)
        self.pmpi.reductionCount.restype = ctypes.c_long
        self.petsc = start_petsc(options)
        self.comm = self.petsc.COMM_WORLD

    def largest(self, value: float) -> float:
        """The largest of the ranks' values."""
        values = self.petsc.Vec().createMPI((1, None), comm=self.comm)
        values.array[0] = value
        return float(values.norm(self.petsc.NormType.INFINITY))

    def together(self, action: Callable[[], Any]) -> Any:
        """Runs a local action. If it fails on any rank, all stop, and the first of those says why."""
        result, failure = None, None
        try:
            result = action()
        except (InputError, OSError) as error:
            failure = error
        first = self.comm.size - self.largest(self.comm.size - self.comm.rank if failure else 0)
        if first == self.comm.size:
            return result
        if first == self.comm.rank:
            print(f"sstepcg: {failure}", file=sys.stderr, flush=True)
        self.comm.barrier()
        raise SystemExit(2)

    def load(self, matrix_path: Path, rhs_path: Path | None) -> None:
        petsc = self.petsc
        matrix, rhs = self.together(lambda: read_system(matrix_path, rhs_path, np.dtype(petsc.ScalarType).kind == "c"))
        begin, end = (len(rhs) * rank // self.comm.size for rank in (self.comm.rank, self.comm.rank + 1))
        mine = matrix[begin:end]
        csr = (mine.indptr.astype(petsc.IntType), mine.indices.astype(petsc.IntType), mine.data.astype(petsc.ScalarType))
        self.matrix = petsc.Mat().createAIJ(((end - begin, len(rhs)),) * 2, csr=csr, comm=self.comm)
        if petsc.Options().hasName("mat_type"):
            self.matrix.convert(petsc.Options().getString("mat_type"))
        else:
            self.matrix.setVecType("mpi")  # so that cg makes its reductions on one rank too
        self.rhs = self.matrix.createVecRight()
        self.rhs.array[:] = rhs[begin:end]
        self.entries = int(matrix.nnz)

    def solve(self, solver: str, s: int | None) -> Run:
        petsc, options = self.petsc, self.petsc.Options()
        options["ksp_type"] = solver
        if s is not None:
            options["ksp_sstepcg_s"] = s
        ksp = petsc.KSP().create(self.comm)
        ksp.setOperators(self.matrix)
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-8)
        ksp.setFromOptions()
        run = Run(solver, s, 0, 0, 0.0, 0.0, "", [])
        x = self.rhs.duplicate()

        # One solve is watched, for its history and for progress. The watching would slow the timed one.
        shown = time.perf_counter()

        def watch(_: object, step: int, norm: float) -> None:
            nonlocal shown
            run.history.append((step, norm))
            if self.comm.rank == 0 and time.perf_counter() > shown + PROGRESS_SECONDS:
                shown = time.perf_counter()
                print(f"  {run.label}: step {step}, norm {norm:.2e}", file=sys.stderr, flush=True)

        ksp.setMonitor(watch)
        ksp.solve(self.rhs, x)
        ksp.cancelMonitor()
        ksp.reset()
        ksp.setOperators(self.matrix)
        x.set(0)

        self.comm.barrier()
        start = time.perf_counter()
        ksp.setUp()
        ksp.setUpOnBlocks()
        run.reductions = -self.pmpi.reductionCount()
        ksp.solve(self.rhs, x)
        run.reductions += self.pmpi.reductionCount()
        run.seconds = self.largest(time.perf_counter() - start)

        run.steps = ksp.getIterationNumber()
        names = {code: name for name, code in sorted(vars(petsc.KSP.ConvergedReason).items()) if isinstance(code, int)}
        run.reason = names.get(ksp.getConvergedReason(), str(ksp.getConvergedReason()))
        run.true_residual = float((self.rhs - self.matrix * x).norm() / (self.rhs.norm() or 1))
        ksp.destroy()
        return run


def _write_json(path: Path, runs: list[Run], facts: dict[str, object]) -> None:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(entry) for key, entry in value.items()}
        if isinstance(value, (list, tuple)):
            return [finite(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    path.write_text(json.dumps({"format": 1, **facts, "runs": [finite(dataclasses.asdict(run)) for run in runs]}, indent=1) + "\n")


def _write_plot(path: Path, runs: list[Run], title: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="tight")
    axes = figure.subplots()
    for run in runs:
        axes.semilogy([step for step, _ in run.history], [norm for _, norm in run.history], "." if run.s else "-", label=run.label)
    axes.set(xlabel="step", ylabel="tested norm")
    axes.set_title(title, parse_math=False)
    axes.legend()
    figure.savefig(path)


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Finds out before the solves what would stop their results from being saved."""
    taken = [path.resolve() for path in (arguments.matrix, arguments.rhs) if path]
    for path in filter(None, (arguments.json, arguments.plot)):
        if path.resolve() in taken:
            raise InputError(f"{str(path)!r} is named twice, and would be overwritten")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"{str(path)!r} is not a file in an existing folder")
        taken.append(path.resolve())
    if arguments.plot:
        if arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError("--plot takes a .png, .pdf or .svg file")
        try:
            import matplotlib  # noqa: F401
        except ImportError as error:
            raise InputError("--plot needs matplotlib") from error


def compare(arguments: argparse.Namespace, options: list[str]) -> None:
    comparison = Comparison(options)
    petsc, root = comparison.petsc, comparison.comm.rank == 0
    say = petsc.Sys.Print
    comparison.together(lambda: _check_outputs(arguments) if root else None)
    comparison.load(arguments.matrix, arguments.rhs)
    rows, ranks = comparison.rhs.getSize(), comparison.comm.size
    sizes = arguments.s or ([petsc.Options().getInt("ksp_sstepcg_s")] if petsc.Options().hasName("ksp_sstepcg_s") else [2, 4, 8])

    say(f"{rows} rows, {comparison.entries} entries, {ranks} rank{'s' * (ranks > 1)}")
    say(f"{'solver':<13}{'steps':>7}{'reductions':>12}{'seconds':>11}{'speed/cg':>10}{'true residual':>15}  reason")
    runs: list[Run] = []
    for solver, s in [("cg", None), ("pipecg", None), *(("sstepcg", s) for s in sizes)]:
        try:
            run = comparison.solve(solver, s)
        except petsc.Error as error:
            raise InputError(f"{solver} failed: {str(error).splitlines()[-1].split('] ', 1)[-1]}") from error
        runs.append(run)
        speed = runs[0].seconds / run.seconds
        say(f"{run.label:<13}{run.steps:>7}{run.reductions:>12}{run.seconds:>11.5f}{speed:>10.2f}{run.true_residual:>15.2e}  {run.reason}")
    if ranks == 1:
        say("On one rank reductions cost nothing, and pipecg skips its own. Run under mpiexec to see them.")

    facts = {"matrix": str(arguments.matrix), "rows": rows, "entries": comparison.entries, "ranks": ranks, "options": options}
    comparison.together(lambda: _write_json(arguments.json, runs, facts) if root and arguments.json else None)
    comparison.together(lambda: _write_plot(arguments.plot, runs, arguments.matrix.name) if root and arguments.plot else None)
