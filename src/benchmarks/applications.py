"""The set-ups that applications use: sstepcg at s = 4 against cg, with the same matrix and preconditioner and cg's default norm."""

import shlex
import sys
from collections.abc import Sequence

from driver import Row, Study, Table

GAMG = "-pcs gamg -solves 5"


def pair(study: Study, options: str, rounds: int) -> Sequence[Row]:
    """The rows of cg and of sstepcg; none if this PETSc lacks the preconditioner."""
    rows = study.rows(f"-varying -solvers cg,sstepcg:4 -rounds {rounds} {options}")
    if rows and rows[0].converged and (not rows[1].converged or rows[1].residual > 10 * max(rows[0].residual, 1e-8)):
        sys.exit(f"sstepcg missed cg's residual with {options}")
    return rows


def compare(study: Study, name: str, cases: dict[str, str]) -> None:
    def lines() -> Table:
        for case, options in cases.items():
            if rows := pair(study, options, study.arguments.rounds):
                cg, ours = rows
                counts = f"{cg.steps} / {ours.steps}", f"{cg.reductions} / {ours.reductions}"
                yield case, *counts, f"{cg.solve:.3g}", f"**{cg.solve / ours.solve:.2f}**", f"{cg.seconds / ours.seconds:.2f}"

    study.table(name, ["case", "steps, cg / ours", "reductions", "cg's seconds", "speed", "with `PCSetUp`"], lines())


def forms(study: Study) -> None:
    """One solve, with each kind of matrix and one-level preconditioner."""
    large = sorted(study.arguments.large.glob("*.mtx*")) if study.arguments.large else []
    cases = {
        "7-point 90³, default": "-points 7 -size 90 -pcs default",
        "7-point 90³, ICC": "-points 7 -size 90 -pcs icc",
        "27-point 72³, default": "-size 72 -pcs default",
        "27-point 72³, ICC": "-size 72 -pcs icc",
        "27-point 72³, SOR": "-size 72 -pcs sor",
        "7-point 80³, Neumann, Jacobi": "-points 7 -size 80 -problem neumann",
        "7-point 80³, Dirichlet rows, Jacobi": "-points 7 -size 80 -problem rows",
        "elasticity 36³, Jacobi": "-problem elasticity -size 36",
        "elasticity 36³, point-block Jacobi": "-problem elasticity -size 36 -pcs pbjacobi",
        "elasticity 36³, default": "-problem elasticity -size 36 -pcs default",
        "elasticity 36³, BAIJ, point-block Jacobi": "-problem elasticity -size 36 -format baij -pcs pbjacobi",
        "elasticity 36³, BAIJ, default": "-problem elasticity -size 36 -format baij -pcs default",
        "27-point 72³, SBAIJ, Jacobi": "-size 72 -format sbaij",
        "tetrahedral mesh, default": f"-files {study.mesh()} -pcs default",
        **{f"{path.name.partition('.')[0]}, default": f"-files {shlex.quote(str(path))} -pcs default" for path in large},
        "27-point 96³, shells": "-size 96 -format shell",
        "7-point 128³, shells": "-points 7 -size 128 -format shell",
    }
    compare(study, "forms", cases)


def multigrid(study: Study) -> None:
    """Five solves with one hierarchy."""
    cases = {
        "27-point 80³, GAMG": f"-size 80 {GAMG}",
        "7-point 100³, GAMG": f"-points 7 -size 100 {GAMG}",
        "elasticity 40³, GAMG with rigid body modes": f"-problem elasticity -size 40 {GAMG}",
        "27-point 64³, Neumann, GAMG": f"-problem neumann -size 64 {GAMG} -mg_coarse_pc_type svd",
        "tetrahedral mesh, GAMG": f"-files {study.mesh()} {GAMG}",
        "27-point 81³, geometric PCMG": "-size 81 -pcs mg -mg_levels_pc_type jacobi -solves 5",
        "27-point 80³, GAMG, one solve": "-size 80 -pcs gamg",
        "27-point 64³, BoomerAMG": "-size 64 -pcs hypre -solves 5",
    }
    compare(study, "multigrid", cases)


def series(study: Study) -> None:
    """200 solves of 0 to 3 steps, each from the solution before; and solves that a test of the program's own ends."""
    digits = {"jacobi": 1.5, "icc": 2, "gamg": 3, "hypre": 4}  # that three steps gain

    def lines() -> Table:
        for own_test in (False, True):
            for pc, gained in digits.items():
                kind = "-own_test -ksp_rtol 1e-3 -solves 10" if own_test else f"-series {gained} -solves 200"
                if rows := pair(study, f"-points 7 -size 32 -pcs {pc} {kind}", 2 * study.arguments.rounds + 1):
                    cg, ours = rows
                    counts = (f"{getattr(cg, count)} / {getattr(ours, count)}" for count in ("steps", "products", "reductions"))
                    yield "own test" if own_test else "time loop", pc, *counts, f"**{cg.solve / ours.solve:.2f}**"

    study.table("series", ["7-point 32³", "preconditioner", "steps, cg / ours", "products", "reductions", "speed"], lines())
