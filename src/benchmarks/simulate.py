"""The paper's strong and weak scaling on a simulated cluster, against cg and the pipelined CGs."""

import argparse
import dataclasses
import functools
from collections.abc import Sequence

from applications import hmis
from driver import Study, Table, panels

EDGE = 12  # of a rank's points, in weak scaling
PCS = {"Jacobi": "-pcs jacobi", "GAMG": "-pcs gamg", "BoomerAMG": hmis()}
LARGEST_SIDE = {"Jacobi": 8, "GAMG": 6, "BoomerAMG": 4}  # beyond which PETSc's set-up takes many minutes on a few cores
PEERS = ["pipecg", *(f"pipelcg:{depth}" for depth in range(1, 5))]
NETWORKS = ("fast", "slow")
# For Open MPI with hundreds of ranks a core. Its launcher may hear too late that one has called MPI_Finalize().
CROWDED = {"mpi_yield_when_idle": "1", "hwloc_base_binding_policy": "none", "orte_allowed_exit_without_sync": "1"}


@dataclasses.dataclass(frozen=True)
class Step:
    """A line of sstepcg-simulate's table. The times are microseconds: on each network, and then with collectives that ignore the nodes."""

    s: int
    rounds: float
    times: Sequence[float]


@functools.cache
def simulate(study: Study, pc: str, side: int, size: int) -> dict[str, Step]:
    """By solver, on side³ ranks. A rank plans for the cache that it would have on a full node."""
    solvers = ",".join(["cg", *PEERS, "sstepcg:4", "cg_replaced"] if pc == "Jacobi" else ["cg", "pipecg", "sstepcg:4"])
    options = f"{PCS[pc]} -size {size} -solvers {solvers} -ksp_sstepcg_cache_size 4"
    text = study.output(options, side**3, **{f"OMPI_MCA_{name}": value for name, value in CROWDED.items()})
    lines = (line.split() for line in text.splitlines()[1:])
    return {solver: Step(int(s), float(rounds), [float(time) for time in times]) for _, solver, s, rounds, _, *times in lines}


def fastest_peer(steps: dict[str, Step], column: int) -> float:
    return min(step.times[column] for solver, step in steps.items() if solver in PEERS)


def ours(steps: dict[str, Step]) -> Step:
    """At the s that it chooses in cg's place; with multigrid that is 4."""
    return steps.get("cg_replaced", steps["sstepcg:4"])


def cases(study: Study) -> list[tuple[str, str, list[tuple[int, int]]]]:
    """Each kind of scaling with each preconditioner, and its sides and sizes."""
    sides = {pc: [side for side in study.arguments.sides if side <= largest] for pc, largest in LARGEST_SIDE.items()}
    whole = EDGE * max(sides["GAMG"])
    weak = [("weak", pc, [(side, EDGE * side) for side in sides[pc]]) for pc in PCS]
    return weak + [("strong", pc, [(side, whole) for side in sides["GAMG"]]) for pc in ("Jacobi", "GAMG")]


def lines(study: Study) -> Table:
    for kind, pc, runs in cases(study):
        for side, size in runs:
            steps = simulate(study, pc, side, size)
            cg, own = steps["cg"], ours(steps)
            both = [[cg.times[k] for k in (0, 1)], [own.times[k] for k in (0, 1)]]
            speeds = [[cg.times[k] / own.times[k] for k in pair] for pair in ((0, 1), (2, 3))]
            speeds.insert(1, [fastest_peer(steps, k) / own.times[k] for k in (0, 1)])
            cells = [*(f"{fast:.0f} / {slow:.0f}" for fast, slow in both), *(f"{fast:.2f} / {slow:.2f}" for fast, slow in speeds)]
            yield f"{kind}, {pc}", side**3, own.s, f"{cg.rounds:.0f} / {own.rounds:.0f}", *cells


def plot(study: Study) -> None:
    shown = cases(study)
    figure, grid = panels(len(NETWORKS), len(shown), 3, 2.8)
    for k, (network, row) in enumerate(zip(NETWORKS, grid, strict=True)):
        for axes, (kind, pc, runs) in zip(row, shown, strict=True):
            ranks, results = [side**3 for side, _ in runs], [simulate(study, pc, *run) for run in runs]
            axes.loglog(ranks, [steps["cg"].times[k] for steps in results], "k.:", label="cg")
            axes.loglog(ranks, [fastest_peer(steps, k) for steps in results], ".--", label="fastest pipelined CG")
            axes.loglog(ranks, [ours(steps).times[k] for steps in results], ".-", label="sstepcg")
            axes.set(title=f"{kind}, {pc}, {network} network", xlabel="ranks")
            axes.set_xticks(ranks, map(str, ranks))
            axes.set_xticks([], minor=True)
            axes.title.set_fontsize(10)
        row[0].set_ylabel("simulated µs a step")
    grid[0][0].legend(fontsize=8)
    study.save("scaling", figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[2, 3, 4, 6, 8], help="each gives a cube of ranks; one must be 4 at most")
    study = Study(parser)
    header = ["simulated", "ranks", "s", "rounds, cg / ours", "cg's µs", "our µs", "speed", "over pipelined CG", "with flat collectives"]
    study.table("scaling", header, lines(study))
    plot(study)


if __name__ == "__main__":
    main()
