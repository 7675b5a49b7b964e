"""`python -m sstepcg compare`: cg, pipecg and sstepcg on the user's own system."""

import argparse
import ctypes
import dataclasses
import functools
import json
import math
import shlex
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ._files import read_system
from ._hypre import pieces
from ._input import InputError
from ._ksp import mat_solve
from ._library import call_petsc, library_path
from ._structure import Structure, read_structure

PROGRESS_SECONDS = 2.0
# An x that leaves this share of b is no solution, whatever the convergence test said, unless the tolerance allows nearly as much.
NO_SOLUTION_SHARE = 0.1
NO_SOLUTION = "NO_SOLUTION"
# A smaller gain is within the noise of one timed solve.
WORTHWHILE = 1.1
# Two solves that pass one test differ in b - Ax by up to this factor. Shares of b below the second number are all rounding.
FAR_WORSE, ROUNDING = 5, 1e-15
# The type of a dense matrix whose columns are vectors of a given type
DENSE_TYPES = {"mpi": "mpidense", "seqcuda": "seqdensecuda", "mpicuda": "mpidensecuda"}
# A line names at most this many of the columns that failed.
MOST_NAMED = 10


@dataclasses.dataclass
class Column:
    true_residual: float
    reason: str

    @property
    def solved(self) -> bool:
        return self.reason.startswith("CONVERGED")


@dataclasses.dataclass
class Run:
    """With several columns, the steps are their sum, the residual is the largest, and the reason and the history are the worst column's."""

    solver: str
    s: int | None
    steps: int
    reductions: int
    seconds: float
    true_residual: float
    reason: str
    history: list[tuple[int, float]]
    columns: list[Column] = dataclasses.field(default_factory=list)
    """Empty unless b has several."""

    @property
    def label(self) -> str:
        return self.solver if self.s is None else f"{self.solver} s={self.s}"

    @property
    def solved(self) -> bool:
        return self.reason.startswith("CONVERGED")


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
        self.pmpi = ctypes.CDLL(str(library_path().with_stem("libsstepcg_pmpi")), mode=ctypes.RTLD_GLOBAL)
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

    def distribute(self, matrix: Any, block_size: int) -> Any:
        petsc, rows = self.petsc, matrix.shape[0]
        begin, end = (rows // block_size * rank // self.comm.size * block_size for rank in (self.comm.rank, self.comm.rank + 1))
        mine = matrix[begin:end]
        csr = (mine.indptr.astype(petsc.IntType), mine.indices.astype(petsc.IntType), mine.data.astype(petsc.ScalarType))
        result = petsc.Mat().createAIJ(((end - begin, rows),) * 2, bsize=block_size, csr=csr, comm=self.comm)
        if petsc.Options().hasName("mat_type"):
            result.convert(petsc.Options().getString("mat_type"))
        else:
            result.setVecType("mpi")  # so that cg makes its reductions on one rank too
        return result

    def vector(self, values: Any) -> Any:
        result = self.matrix.createVecRight()
        result.array[:] = values[slice(*result.getOwnershipRange())]
        return result

    def dense(self, values: Any) -> Any:
        begin, end = self.matrix.getOwnershipRange()
        result = self.petsc.Mat().create(self.comm)
        result.setSizes(((end - begin, len(values)), (None, values.shape[1])))
        result.setType(DENSE_TYPES.get(self.matrix.createVecRight().getType(), "dense"))
        result.setUp()
        result.getDenseArray()[:] = values[begin:end]
        result.assemble()
        return result

    def column(self, vectors: Any, index: int) -> Any:
        """A copy of a column of a dense matrix, or a lone vector itself."""
        return vectors if self.columns == 1 else vectors.getColumnVector(index, self.matrix.createVecRight())

    def attach(self, structure: Structure) -> None:
        def space(basis: Any) -> Any:
            return self.petsc.NullSpace().create(vectors=[self.vector(column) for column in basis.T], comm=self.comm)

        if structure.near_null is not None:
            self.pmat.setNearNullSpace(space(structure.near_null))
        elif structure.coordinates is not None and structure.block_size > 1:
            self.pmat.setNearNullSpace(self.petsc.NullSpace().createRigidBody(self.vector(structure.coordinates.ravel())))
        if structure.null is not None:
            null = space(structure.null)
            self.matrix.setNullSpace(null)
            self.pmat.setNullSpace(null)

    def load(self, arguments: argparse.Namespace) -> None:
        is_complex = np.dtype(self.petsc.ScalarType).kind == "c"
        system = self.together(lambda: read_system(arguments.matrix, arguments.rhs, is_complex, arguments.scalar))
        structure = self.together(lambda: read_structure(arguments, system, is_complex))
        self.matrix = self.distribute(system.matrix, structure.block_size)
        self.pmat = self.matrix if system.pmat is None else self.distribute(system.pmat, structure.block_size)
        self.attach(structure)
        rhs = system.rhs
        if structure.null is not None:  # ones would be all null space
            rhs = rhs if system.rhs_file else np.random.default_rng(0).random(len(rhs))
            rhs = rhs - structure.null @ (structure.null.conj().T @ rhs)
        self.columns: int = 1 if rhs.ndim == 1 else rhs.shape[1]
        self.rhs = self.vector(rhs) if self.columns == 1 else self.dense(rhs)
        self.entries = int(system.matrix.nnz)
        self.rhs_file: Path | None = system.rhs_file

    def reason(self, ksp: Any) -> str:
        names = {code: name for name, code in sorted(vars(self.petsc.KSP.ConvergedReason).items()) if isinstance(code, int)}
        return str(names.get(ksp.getConvergedReason(), ksp.getConvergedReason()))

    def total_steps(self, ksp: Any) -> int:
        """KSPGetTotalIterations(), which petsc4py lacks."""
        steps = np.ctypeslib.as_ctypes_type(self.petsc.IntType)()
        call_petsc("KSPGetTotalIterations", ctypes.c_void_p(ksp.handle), ctypes.byref(steps))
        return int(steps.value)

    def watch(self, ksp: Any, label: str) -> tuple[list[str], list[list[tuple[int, float]]]]:
        """Solves for each column alone, and shows progress. Returns the reason and the history of each."""
        reasons: list[str] = []
        histories: list[list[tuple[int, float]]] = []
        shown = time.perf_counter()

        def monitor(_: object, step: int, norm: float) -> None:
            nonlocal shown
            histories[-1].append((step, norm))
            if self.comm.rank == 0 and time.perf_counter() > shown + PROGRESS_SECONDS:
                shown = time.perf_counter()
                column = f"column {len(histories)}, " if self.columns > 1 else ""
                print(f"  {label}: {column}step {step}, norm {norm:.2e}", file=sys.stderr, flush=True)

        ksp.setMonitor(monitor)
        for index in range(self.columns):
            histories.append([])
            ksp.solve(self.column(self.rhs, index), self.matrix.createVecRight())
            reasons.append(self.reason(ksp))
        ksp.cancelMonitor()
        return reasons, histories

    def judge(self, b: Any, x: Any, reason: str, rtol: float) -> Column:
        column = Column(float((b - self.matrix * x).norm() / (b.norm() or 1)), reason)
        if column.solved and not column.true_residual <= max(NO_SOLUTION_SHARE, 2 * rtol):
            column.reason = NO_SOLUTION
        return column

    def solve(self, solver: str, s: int | None, solves: int) -> Run:
        petsc, options = self.petsc, self.petsc.Options()
        options["ksp_type"] = solver
        if s is not None:
            options["ksp_sstepcg_s"] = s
        ksp = petsc.KSP().create(self.comm)
        ksp.setOperators(self.matrix, self.pmat)
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-8)
        ksp.setFromOptions()
        run = Run(solver, s, 0, 0, 0.0, 0.0, "", [])
        x = self.rhs.duplicate()
        solve, clear = (ksp.solve, lambda: x.set(0)) if self.columns == 1 else (functools.partial(mat_solve, ksp), x.zeroEntries)

        # The watching would slow the timed solves, and would keep sstepcg from advancing the columns together.
        reasons, histories = self.watch(ksp, run.label)
        ksp.reset()
        ksp.setOperators(self.matrix, self.pmat)

        self.comm.barrier()
        start = time.perf_counter()
        ksp.setUp()
        ksp.setUpOnBlocks()
        run.reductions = -self.pmpi.reductionCount()
        for _ in range(solves):
            clear()
            earlier_steps = self.total_steps(ksp) if self.columns > 1 else 0
            solve(self.rhs, x)
        run.reductions += self.pmpi.reductionCount()
        run.seconds = self.largest(time.perf_counter() - start)

        run.steps = self.total_steps(ksp) - earlier_steps if self.columns > 1 else ksp.getIterationNumber()
        # KSPMatSolve() leaves one reason. PETSc's solvers leave the last column's, so the watched solves tell of the others.
        # sstepcg leaves that of any column that failed, so the watched solves are needed only to tell which.
        failed = ksp.getConvergedReason() < 0
        if self.columns == 1 or (failed and all(reason.startswith("CONVERGED") for reason in reasons)):
            reasons = [self.reason(ksp)] * self.columns
        elif s is not None and not failed:
            reasons = [reason if reason.startswith("CONVERGED") else self.reason(ksp) for reason in reasons]
        rtol = ksp.getTolerances()[0]
        columns = [self.judge(self.column(self.rhs, j), self.column(x, j), reason, rtol) for j, reason in enumerate(reasons)]
        worst = max(range(self.columns), key=lambda j: (not columns[j].solved, columns[j].true_residual))
        run.true_residual = float(np.max([column.true_residual for column in columns]))
        run.reason, run.history = columns[worst].reason, histories[worst]
        run.columns = columns if self.columns > 1 else []
        ksp.destroy()

        return run


def _write_json(path: Path, runs: list[Run], facts: dict[str, object]) -> None:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(entry) for key, entry in value.items()}
        if isinstance(value, (list, tuple)):
            return [finite(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    records = [{key: value for key, value in dataclasses.asdict(run).items() if key != "columns" or value} for run in runs]
    path.write_text(json.dumps({"format": 1, **facts, "runs": finite(records)}, indent=1) + "\n")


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
    inputs = [arguments.matrix, arguments.rhs, arguments.coordinates, arguments.near_null_space, arguments.null_space]
    inputs += [piece for path in inputs if path for piece in pieces(path)]
    taken = [path.resolve() for path in inputs if path]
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


def recommend(runs: list[Run], options: list[str], default_rhs: bool) -> list[str]:
    """The lines that end the table. The first run is cg's."""
    cg, lines = runs[0], []
    for run in runs:
        if failed := [str(number) for number, column in enumerate(run.columns, 1) if not column.solved]:
            named = ", ".join(failed[:MOST_NAMED]) + ", ..." * (len(failed) > MOST_NAMED)
            lines.append(f"{run.label} failed on {len(failed)} of {len(run.columns)} columns: {named}")
    if any(run.reason == NO_SOLUTION for run in runs):
        lines.append(f"{NO_SOLUTION}: the convergence test passed, but b - Ax is not small.")
    if default_rhs and not cg.solved:
        lines.append("If A is singular, the default b of ones may be inconsistent: give a b of your own.")
    ours = [run for run in runs if run.s is not None and run.solved]
    if not ours and not cg.solved:
        return [*lines, "Recommendation: none of them solved this system, so stay with cg, and try another preconditioner."]
    gains = [run for run in ours if not cg.solved or cg.seconds >= WORTHWHILE * run.seconds]
    worse = [run for run in gains if run.true_residual > FAR_WORSE * max(cg.true_residual, ROUNDING)]
    if worse:
        lines.append(f"Not recommended, as b - Ax is over {FAR_WORSE} times cg's: {', '.join(run.label for run in worse)}.")
    best = min((run for run in gains if run not in worse), key=lambda run: run.seconds, default=None)
    if best is None:
        return [*lines, "Recommendation: stay with cg."]
    words = [*([] if "-pc_type" in options else ["-pc_type", "jacobi"]), *options, "-ksp_type", "sstepcg", "-ksp_sstepcg_s", str(best.s)]
    return [*lines, f"Recommendation: use {shlex.join(words)}"]


def compare(arguments: argparse.Namespace, options: list[str]) -> None:
    comparison = Comparison(options)
    petsc, root = comparison.petsc, comparison.comm.rank == 0
    say = petsc.Sys.Print
    comparison.together(lambda: _check_outputs(arguments) if root else None)
    comparison.load(arguments)
    rows, ranks = comparison.matrix.getSize()[0], comparison.comm.size
    sizes = arguments.s or ([petsc.Options().getInt("ksp_sstepcg_s")] if petsc.Options().hasName("ksp_sstepcg_s") else [2, 4, 8])

    say(f"{rows} rows, {comparison.entries} entries, {ranks} rank{'s' * (ranks > 1)}")
    default = "noise" if arguments.null_space else "ones"
    say(f"b is from {str(comparison.rhs_file)!r}" if comparison.rhs_file else f"b is {default}, since none was given")
    if comparison.columns > 1:
        say(f"It has {comparison.columns} columns, for one KSPMatSolve: the steps are their sum, and the true residual is the worst")
    if arguments.null_space:
        say("Its part in the null space is removed")
    if arguments.solves > 1:
        say(f"Reductions and seconds are those of {arguments.solves} solves with one set-up")
    if (block_size := comparison.pmat.getBlockSize()) > 1:
        say(f"The block size is {block_size}")
    if comparison.pmat is not comparison.matrix:
        say("The preconditioner is built from the file's second matrix")
    say(f"{'solver':<13}{'steps':>7}{'reductions':>12}{'seconds':>11}{'speed/cg':>10}{'true residual':>15}  reason")
    runs: list[Run] = []
    for solver, s in [("cg", None), ("pipecg", None), *(("sstepcg", s) for s in sizes)]:
        try:
            run = comparison.solve(solver, s, arguments.solves)
        except petsc.Error as error:
            raise InputError(f"{solver} failed: {str(error).splitlines()[-1].split('] ', 1)[-1]}") from error
        runs.append(run)
        speed = runs[0].seconds / run.seconds
        say(f"{run.label:<13}{run.steps:>7}{run.reductions:>12}{run.seconds:>11.5f}{speed:>10.2f}{run.true_residual:>15.2e}  {run.reason}")
    if ranks == 1:
        say("On one rank reductions cost nothing, and pipecg skips its own. Run under mpiexec to see them.")
    say("\n".join(recommend(runs, options, comparison.rhs_file is None and not arguments.null_space)))

    facts = {"matrix": str(arguments.matrix), "rows": rows, "entries": comparison.entries, "ranks": ranks, "options": options}
    if arguments.solves > 1:
        facts["solves"] = arguments.solves
    if comparison.columns > 1:
        facts["columns"] = comparison.columns
    comparison.together(lambda: _write_json(arguments.json, runs, facts) if root and arguments.json else None)
    comparison.together(lambda: _write_plot(arguments.plot, runs, arguments.matrix.name) if root and arguments.plot else None)
