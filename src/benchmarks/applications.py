"""The set-ups that applications use: sstepcg at s = 4 against cg, with the same matrix and preconditioner and cg's default norm."""

import random
import shlex
import statistics
import sys
from collections.abc import Sequence

from driver import Row, Study, Table

GAMG = "-pcs gamg -solves 5"
BOXES = "-problem boxes"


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


def cut_mesh(study: Study, elastic: bool = False) -> str:
    """The options for about 200,000 rows, in a part for each rank."""
    ranks = study.arguments.ranks
    if elastic:
        return f"-files {study.mesh(f'elastic-{ranks}', '--spacing', 0.0218, '--parts', ranks, '--elastic')} -problem elasticity"
    return f"-files {study.mesh(f'poisson-{ranks}', '--spacing', 0.0148, '--parts', ranks)}"


def shapes(study: Study) -> None:
    """Ranks with neighbours on every side, and a partitioned mesh."""
    problems = {"7-point boxes 72³": f"{BOXES} -points 7 -size 72", "27-point boxes 56³": f"{BOXES} -size 56", "mesh": cut_mesh(study)}
    pcs = {"Jacobi": "", "default": "-pcs default", "GAMG, five solves": GAMG}
    cases = {f"{problem}, {pc}": f"{options} {more}" for problem, options in problems.items() for pc, more in pcs.items()}
    cases |= {
        "mesh, GAMG, one solve": f"{cut_mesh(study)} -pcs gamg",
        "mesh, elasticity, GAMG with rigid body modes, five solves": f"{cut_mesh(study, True)} {GAMG}",
        "the same, three solves, each with new values": f"{cut_mesh(study, True)} -pcs gamg -solves 3 -new_values",
    }
    compare(study, "shapes", cases)


def boomeramg(prefix: str = "", **options: object) -> str:
    chosen = f"-{prefix}pc_type hypre " if prefix else "-pcs hypre "
    return chosen + " ".join(f"-{prefix}pc_hypre_boomeramg_{name} {value}" for name, value in options.items())


def hmis(prefix: str = "") -> str:
    return boomeramg(prefix, strong_threshold=0.5, coarsen_type="HMIS", interp_type="ext+i", P_max=4)


def nested(study: Study) -> None:
    """Multigrid inside another preconditioner, and beside a matrix-free operator."""
    ranks = study.arguments.ranks
    split = f"{cut_mesh(study, True)} -pcs fieldsplit -fieldsplit_ksp_type preonly {hmis('fieldsplit_')} -solves 2 -pc_fieldsplit_type"
    quadratic = f"-files {study.mesh(f'quadratic-{ranks}', '--spacing', 0.0305, '--parts', ranks, '--quadratic')} -problem quadratic"
    two_levels = f"{quadratic} -pcs mg {hmis('mg_coarse_')}"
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
        "mesh, BoomerAMG, five solves": f"{mesh} -pcs hypre -solves 5",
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
    speeds: list[float] = []

    def lines() -> Table:
        for seed in range(40):
            draw = random.Random(seed)
            pc = draw.choice(["jacobi", "jacobi", "default", "default", "icc", "sor", "gamg", "gamg", "hypre"])
            size = draw.randint(12, 30 if pc == "hypre" else 44)
            shape = draw.choice(
                [
                    f"{BOXES} -points {draw.choice([7, 27])} -size {size}",
                    f"-points {draw.choice([7, 27])} -size {size + 8}",
                    f"-problem scattered -size {size + 8}",
                    f"-problem scattered -size {size + 8} -unordered",
                    f"-problem scattered -size {size // 2 + 6} -unknowns {draw.choice([2, 3])}",
                    f"-points 7 -size {size + 8} -shuffle",
                ]
            )
            options = f"{shape} -pcs {pc} -solves {draw.choice([1, 1, 2, 5])}{draw.choice(['', '', ' -new_values'])}"
            for rounds in (3, 9):
                rows = pair(study, f"{options} -warm_up", rounds)
                if not rows or rows[0].solve >= rows[1].solve:
                    break
            if rows:
                speeds.append(rows[0].solve / rows[1].solve)
                yield seed, f"`{options}`", f"{rows[0].solve:.3g}", f"**{speeds[-1]:.2f}**"
        yield "", "lowest, median and highest", "", ", ".join(f"{pick(speeds):.2f}" for pick in (min, statistics.median, max))

    study.table("drawn", ["seed", "set-up", "cg's seconds", "speed"], lines())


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
