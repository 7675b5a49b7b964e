"""Steps, reductions and final accuracy of cg, pipecg and sstepcg on a folder of Matrix Market files."""

import argparse
import shlex
import statistics
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from driver import Row, Study

PCS = ["none", "jacobi", "icc", "gamg"]
SOLVERS = ["cg", "pipecg", "sstepcg"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", type=Path, required=True)
    study = Study(parser)
    paths = sorted(study.arguments.matrices.glob("*.mtx*"))
    if not paths:
        sys.exit(f"There is no Matrix Market file in {study.arguments.matrices}; name a folder of them with SSTEPCG_MATRICES")

    def solve(options: str, solvers: list[str]) -> list[list[Row]]:
        """On one rank, for icc: each system's row for each solver."""
        rows = [row for path in paths for row in study.rows(f"-files {shlex.quote(str(path))} -solvers {','.join(solvers)} {options}", 1)]
        return [rows[first : first + len(solvers)] for first in range(0, len(rows), len(solvers))]

    def steps(row: Row) -> object:
        return row.steps if row.converged else "fails"

    def summary() -> Iterator[Sequence[object]]:
        names = ["pipecg", "sstepcg:4", "sstepcg:8", "sstepcg:16"]
        for rhs in ("ones", "image", "noise"):
            systems = [rows for rows in solve(f"-pcs {','.join(PCS)} -rhs {rhs}", ["cg", *names]) if rows[0].converged]
            for column, name in enumerate(names, 1):
                pairs = [(rows[0], rows[column]) for rows in systems if rows[column].converged]
                close = sum(row.steps <= 1.1 * cg.steps + 3 for cg, row in pairs)
                far = sum(row.steps > 2 * cg.steps for cg, row in pairs)
                rate = statistics.median(row.reductions / row.steps for _, row in pairs if row.pc == "jacobi")
                yield rhs, name, len(systems), len(pairs), close, far, "" if name == "pipecg" else f"{rate:.3f}"

    header = ["b", "solver", "cg converges", "it converges", "within 1.1x + 3", "over 2x", "reductions a step, Jacobi"]
    study.table("summary", header, summary())

    systems = solve(f"-pcs {','.join(PCS)}", SOLVERS)
    by_matrix = [systems[first : first + len(PCS)] for first in range(0, len(systems), len(PCS))]
    lines = (
        [group[0][0].matrix, *(" / ".join(str(steps(row)) for row in rows) for rows in group), group[PCS.index("jacobi")][-1].reductions]
        for group in by_matrix
    )
    study.table("steps", ["matrix", *PCS, "sstepcg's reductions, Jacobi"], lines)

    lines = (
        [cg.matrix, *(f"{row.residual:.1e}" for row in (cg, pipecg, ours)), f"{ours.residual / max(cg.residual, 1e-15):.1f}"]
        for cg, pipecg, ours in solve("-ksp_rtol 1e-16", SOLVERS)
    )
    study.table("final-residuals", ["matrix", *SOLVERS, "sstepcg over cg (or 1e-15)"], lines)


if __name__ == "__main__":
    main()
