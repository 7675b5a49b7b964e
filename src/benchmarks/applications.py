"""The set-ups that applications use: sstepcg at s = 4 against cg, with the same matrix and preconditioner and cg's default norm."""

import random
import shlex
import statistics
import sys
from collections.abc import Sequence

from driver import Row, Study, Table

GAMG = "-pcs gamg -solves 5"
BOXES = "-problem boxes"


def pair(study: Study, options: str, rounds: int, ours: str = "sstepcg:4") -> Sequence[Row]:
    """The rows of cg and of our solvers; none if this PETSc lacks the preconditioner."""
    rows = study.rows(f"-varying -solvers cg,{ours} -rounds {rounds} {options}")
    if rows and rows[0].converged and any(not row.converged or row.residual > 10 * max(rows[0].residual, 1e-8) for row in rows):
        sys.exit(f"sstepcg missed cg's residual with {options}")
    return rows


def compare(study: Study, name: str, cases: dict[str, str], also: tuple[str, str] | None = None) -> None:
    """`also` is the title and the name of one more solver, whose speed gets a column."""

    def lines() -> Table:
        for case, options in cases.items():
            if rows := pair(study, options, study.arguments.rounds, f"sstepcg:4,{also[1]}" if also else "sstepcg:4"):
                cg, ours, *others = rows
                counts = f"{cg.steps} / {ours.steps}", f"{cg.reductions} / {ours.reductions}"
                speeds = f"**{cg.solve / ours.solve:.2f}**", f"{cg.seconds / ours.seconds:.2f}"
                yield case, *counts, f"{cg.solve:.3g}", *speeds, *(f"{cg.solve / other.solve:.2f}" for other in others)

    header = ["case", "steps, cg / ours", "reductions", "cg's seconds", "speed", "with `PCSetUp`"]
    study.table(name, [*header, also[0]] if also else header, lines())


def cut_mesh(study: Study, elastic: bool = False) -> str:
    """The options for about 200,000 rows, in a part for each rank."""
    ranks = study.arguments.ranks
    if elastic:
        return f"-files {study.mesh(f'elastic-{ranks}', '--spacing', 0.0218, '--parts', ranks, '--elastic')} -problem elasticity"
    return f"-files {study.mesh(f'poisson-{ranks}', '--spacing', 0.0148, '--parts', ranks)}"


def quadratic_mesh(study: Study, spacing: float = 0.0305) -> str:
    """The same with quadratic elements; or fewer rows, at a wider spacing."""
    ranks = study.arguments.ranks
    return f"-files {study.mesh(f'quadratic-{ranks}-{spacing}', '--spacing', spacing, '--parts', ranks, '--quadratic')} -problem quadratic"


def lone(study: Study) -> None:
    """A KSP's only solve."""
    mesh, pcs = cut_mesh(study), {"default": "default", "GAMG": "gamg", "BoomerAMG": "hypre", "Jacobi": "jacobi"}
    cases = {f"mesh, {name}, to {rtol}": f"{mesh} -pcs {pc} -ksp_rtol {rtol}" for rtol in ("1e-5", "1e-8") for name, pc in pcs.items()}
    cases |= {f"quadratic elements, {name}, to 1e-8": f"{quadratic_mesh(study)} -pcs {pcs[name]}" for name in ("default", "GAMG")}
    for points, size in ((7, 72), (27, 56)):
        cases |= {
            f"{points}-point boxes {size}³, {name}, to 1e-8": f"{BOXES} -points {points} -size {size} -pcs {pcs[name]}"
            for name in ("Jacobi", "default")
        }
    compare(study, "lone", cases, ("lean steps", "sstepcg:1"))


def columns(study: Study) -> None:
    """One KSPMatSolve() of a new KSP."""
    mesh, pcs = cut_mesh(study), {"default": "default", "GAMG": "gamg", "BoomerAMG": "hypre", "Jacobi": "jacobi"}
    cases = {f"mesh, {name}, 8 columns": f"{mesh} -pcs {pc} -columns 8" for name, pc in pcs.items()}
    cases |= {f"mesh, GAMG, {count} columns": f"{mesh} -pcs gamg -columns {count}" for count in (2, 3, 40)}
    cases["mesh, elasticity, GAMG, 6 columns"] = f"{cut_mesh(study, True)} -pcs gamg -columns 6"
    cases["7-point boxes 56³, default, 8 columns"] = f"{BOXES} -points 7 -size 56 -pcs default -columns 8"
    compare(study, "columns", cases, ("lean steps", "sstepcg:1"))


def shapes(study: Study) -> None:
    """Several solves with one hierarchy, on a partitioned mesh and on ranks with neighbours on every side."""
    cases = {
        "7-point boxes 72³, GAMG": f"{BOXES} -points 7 -size 72 {GAMG}",
        "27-point boxes 56³, GAMG": f"{BOXES} -size 56 {GAMG}",
        "mesh, GAMG": f"{cut_mesh(study)} {GAMG}",
        "mesh, BoomerAMG": f"{cut_mesh(study)} -pcs hypre -solves 5",
        "mesh, elasticity, GAMG with rigid body modes": f"{cut_mesh(study, True)} {GAMG}",
        "the same, three solves, each with new values": f"{cut_mesh(study, True)} -pcs gamg -solves 3 -new_values",
    }
    compare(study, "shapes", cases, ("single storage", "sstepcg:single_storage"))


def boomeramg(prefix: str = "", **options: object) -> str:
    chosen = f"-{prefix}pc_type hypre " if prefix else "-pcs hypre "
    return chosen + " ".join(f"-{prefix}pc_hypre_boomeramg_{name} {value}" for name, value in options.items())


def hmis(prefix: str = "") -> str:
    return boomeramg(prefix, strong_threshold=0.5, coarsen_type="HMIS", interp_type="ext+i", P_max=4)


def nested(study: Study) -> None:
    """Multigrid inside another preconditioner, and beside a matrix-free operator."""
    split = f"{cut_mesh(study, True)} -pcs fieldsplit -fieldsplit_ksp_type preonly {hmis('fieldsplit_')} -solves 2 -pc_fieldsplit_type"
    two_levels = f"{quadratic_mesh(study)} -pcs mg {hmis('mg_coarse_')}"
    cases = {
        "mesh, elasticity, an additive split by component with BoomerAMG (HMIS), two solves": f"{split} additive",
        "the same, symmetric multiplicative": f"{split} symmetric_multiplicative",
        "mesh as a shell, BoomerAMG (HMIS) on the assembled matrix, five solves": f"{cut_mesh(study)} -matrix_free {hmis()} -solves 5",
        "the same with the default preconditioner, one solve": f"{cut_mesh(study)} -matrix_free -pcs bjacobi",
        "quadratic elements, p-multigrid with BoomerAMG (HMIS) below it, five solves": f"{two_levels} -solves 5",
    }
    compare(study, "nested", cases)


def smoothers(study: Study) -> None:
    """BoomerAMG, SOR as a smoother, and the other one-level preconditioners."""
    mesh, aggressive = cut_mesh(study), boomeramg(strong_threshold=0.7, agg_nl=4, agg_num_paths=2)
    cases = {
        "mesh, aggressive BoomerAMG, three solves": f"{mesh} {aggressive} -solves 3",
        "the same, one solve": f"{mesh} {aggressive}",
        "27-point boxes 48³, BoomerAMG with HMIS, five solves": f"{BOXES} -size 48 {hmis()} -solves 5",
        "mesh, GAMG with Chebyshev over SOR, five solves": f"{mesh} {GAMG} -mg_levels_pc_type sor",
        "mesh, GAMG with Richardson over SOR, five solves": f"{mesh} {GAMG} -mg_levels_pc_type sor -mg_levels_ksp_type richardson",
        "27-point 65³, geometric PCMG with its default smoother, five solves": "-size 65 -pcs mg -solves 5",
        "mesh, ICC(1)": f"{mesh} -pcs icc -sub_pc_factor_levels 1 -sub_pc_type icc",
        "mesh, ASM with ICC": f"{mesh} -pcs asm -pc_asm_type basic -sub_pc_type icc",
        "mesh, four blocks a rank": f"{mesh} -pcs bjacobi -pc_bjacobi_local_blocks 4",
    }
    compare(study, "smoothers", cases)
    options = f"{mesh} {aggressive} -solves 3 -ksp_norm_type natural -rounds {study.arguments.rounds}"
    rows = study.rows(f"{options} -solvers cg,hyprepcg,sstepcg:4")
    lines = ((row.solver, row.steps, f"{row.residual:.1e}", f"{row.solve:.3g}", f"{rows[0].solve / row.solve:.2f}") for row in rows)
    study.table("hypre", ["aggressive BoomerAMG, natural norm", "steps", "residual", "seconds", "speed"], lines)


def drawn(study: Study) -> None:
    """Set-ups drawn by seed. One that falls behind cg is timed again, for longer, and that figure counts."""
    speeds: list[tuple[int, float, float]] = []

    def lines() -> Table:
        for seed in range(60):
            draw = random.Random(seed)
            pc = draw.choice(["jacobi", "jacobi", "default", "default", "icc", "sor", "gamg", "gamg", "hypre"])
            size = draw.randint(10, 38 if pc == "hypre" else 52)
            ranks, points, unknowns = study.arguments.ranks, draw.choice([7, 27]), draw.choice([2, 3])
            spacing, quadratic_rows = draw.choice([(0.1, 8000), (0.05, 50000)])
            shape, rows = draw.choice(
                [
                    (f"{BOXES} -points {points} -size {size - 2}", ranks * (size - 2) ** 3),
                    (f"-points {points} -size {size}", size**3),
                    (f"-problem scattered -size {size}", size**3),
                    (f"-problem scattered -size {size} -unordered", size**3),
                    (f"-problem scattered -size {size // 2 + 4} -unknowns {unknowns}", unknowns * (size // 2 + 4) ** 3),
                    (f"-points 7 -size {size} -shuffle", size**3),
                    (quadratic_mesh(study, spacing), quadratic_rows),
                ]
            )
            series = f"-solves {draw.choice([1, 1, 2, 5])}{draw.choice(['', '', ' -new_values'])}"
            options = f"{shape} -pcs {pc} -ksp_rtol 1e-{draw.choice([2, 5, 5, 8, 8])} {series}"
            for rounds in (3, 9):
                found = pair(study, f"{options} -warm_up", rounds, "sstepcg:4,cg_replaced")
                if not found or found[0].solve >= max(row.solve for row in found):
                    break
            if found:
                speeds.append((rows // ranks, found[0].solve / found[1].solve, found[0].solve / found[2].solve))
                yield seed, f"`{options}`", rows // ranks, f"{found[0].solve:.3g}", *(f"{speed:.2f}" for speed in speeds[-1][1:])
        for least in (0, 20000):
            _, *columns = zip(*(entry for entry in speeds if entry[0] >= least), strict=True)
            summaries = (", ".join(f"{pick(column):.2f}" for pick in (min, statistics.median, max)) for column in columns)
            yield "", "lowest, median and highest", f"from {least}", "", *summaries

    study.table("drawn", ["seed", "set-up", "rows a rank", "cg's seconds", "s = 4", "in cg's place"], lines())


def forms(study: Study) -> None:
    """One solve on slabs, with each kind of matrix and one-level preconditioner."""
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
