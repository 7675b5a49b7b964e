"""Times sstepcg against PETSc's other CG solvers, and writes tables and plots."""

import argparse
import dataclasses
import re
import sys
from pathlib import Path

from applications import columns, drawn, forms, lone, multigrid, nested, series, shapes, smoothers
from driver import Row, Study, Table, panels
from matplotlib.ticker import LogLocator

from sstepcg.model import TrafficModel

PEERS = "cg,cg_single,cg_sell,pipecg,pipecg2,groppcg,pipelcg:2"
# Under latency, the best depth of the pipeline varies.
LATENCY_PEERS = f"{PEERS},pipelcg:1,pipelcg:3,pipelcg:4"
OURS = "sstepcg:4,sstepcg:3,sstepcg:8"
# Every peer has the natural norm, and is at its fastest with it. All then stop at the same residual.
# The limit on steps cuts short a pipelined peer that stagnates.
SAME_TEST = "-varying -ksp_norm_type natural -ksp_max_it 1000"
SMALL = "-points 7 -size 20 -rounds 41"
TCP = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "tcp,self", "OMPI_MCA_btl_tcp_if_include": "lo"}


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    options: str
    ranks: int | None = None
    tcp: bool = False
    peers: str = PEERS


def fastest_peer(rows: list[Row]) -> Row:
    """Among those that end as cg does, at about its true residual."""
    cg = rows[0]
    peers = [row for row in rows if not row.solver.startswith("sstepcg") and row.reason == cg.reason and row.residual <= 10 * cg.residual]
    return min(peers, key=lambda row: row.seconds)


def peers(study: Study) -> None:
    """Whole solves, set-up included, against the fastest peer."""
    rounds = f"-rounds {study.arguments.rounds}"
    cases = [
        Case("27-point 96³", f"-size 96 {rounds}"),
        Case("27-point 96³, 1 rank", f"-size 96 {rounds}", ranks=1),
        Case("7-point 128³", f"-points 7 -size 128 {rounds}"),
        Case("7-point 128³, 1 rank", f"-points 7 -size 128 {rounds}", ranks=1),
        Case("tetrahedral mesh", f"-files {study.mesh()} {rounds}"),
        Case("7-point 20³", SMALL),
        Case("7-point 20³, loopback TCP", SMALL, tcp=True, peers=LATENCY_PEERS),
        Case("7-point 20³, 100 µs emulated", f"{SMALL} -latency 100", peers=LATENCY_PEERS),
        Case("27-point 64³, GAMG", f"-size 64 -pcs gamg {rounds}"),
        Case("27-point 64³, BoomerAMG", f"-size 64 -pcs hypre {rounds}"),
        Case("27-point 64³, permuted at random", f"-size 64 -shuffle {rounds}"),
        Case("27-point 64³, 20 solves of 10 steps", f"-size 64 -solves 20 -ksp_max_it 10 {rounds}"),
        Case("7-point 20³, 20 solves of 10 steps", f"{SMALL} -solves 20 -ksp_max_it 10"),
    ]
    results: dict[str, list[Row]] = {}

    def summary() -> Table:
        for case in cases:
            rows = study.rows(f"{SAME_TEST} {case.options} -solvers {case.peers},{OURS}", case.ranks, **(TCP if case.tcp else {}))
            if not rows:
                continue
            results[case.name] = rows
            cg, peer, ours = rows[0], fastest_peer(rows), [row for row in rows if row.solver.startswith("sstepcg")]
            usual, best = ours[0], min(ours, key=lambda row: row.seconds)
            if any(row.reason != cg.reason or row.residual > 10 * cg.residual for row in ours):
                sys.exit(f"sstepcg missed cg's residual on {case.name}")
            speeds = f"**{peer.seconds / usual.seconds:.2f}**", f"{peer.seconds / best.seconds:.2f} (s = {best.solver.partition(':')[2]})"
            yield case.name, f"{cg.steps} / {usual.steps}", peer.solver, f"{peer.seconds:.3g}", *speeds, f"{cg.seconds / usual.seconds:.2f}"

    study.table("peers", ["case", "steps, cg / s = 4", "fastest peer", "its seconds", "s = 4", "best s", "s = 4 against cg"], summary())
    lines = ([name, *dataclasses.astuple(row)[2:]] for name, rows in results.items() for row in rows)
    study.table("all-runs", ["case", *(field.name for field in dataclasses.fields(Row)[2:])], lines)


def latency(study: Study) -> None:
    """A small problem, as the emulated latency grows."""
    delays, widths = [0, 20, 50, 100, 200], (4, 6, 8, 12, 16)
    fixed = ",".join(f"sstepcg:{s}" for s in widths)
    runs = [study.rows(f"{SAME_TEST} {SMALL} -latency {delay} -solvers {LATENCY_PEERS},{fixed}") for delay in delays]

    def against_peer(rows: list[Row]) -> tuple[str, str, str]:
        peer, ours = fastest_peer(rows), [row for row in rows if row.solver.startswith("sstepcg")]
        best = min(ours, key=lambda row: row.seconds)
        return (
            peer.solver,
            f"{peer.seconds / ours[0].seconds:.2f}",
            f"**{peer.seconds / best.seconds:.2f}** (s = {best.solver.partition(':')[2]})",
        )

    def lines() -> Table:
        for delay, rows in zip(delays, runs, strict=True):
            chosen, *others = study.rows(f"{SAME_TEST} {SMALL} -rounds 15 -solves 10 -latency {delay} -solvers sstepcg:auto,{fixed}")
            usual = rows[-len(widths)]
            automatic = chosen.seconds / min(row.seconds for row in others)
            yield "Jacobi", delay, *against_peer(rows), f"{rows[0].seconds / usual.seconds:.2f}", f"{automatic:.2f}"
        for name, more, environment in (
            ("Jacobi, over TCP", "", TCP),
            ("Jacobi, messages delayed too", "-latency 50 -message_latency 10", {}),
        ):
            rows = study.rows(f"{SAME_TEST} {SMALL} {more} -solvers {LATENCY_PEERS},{fixed}", None, **environment)
            yield name, "50 and 10" if more else 0, *against_peer(rows), f"{rows[0].seconds / rows[-len(widths)].seconds:.2f}", ""
        options = "-size 20 -pcs gamg -solves 5 -latency 100 -rounds 15"
        rows = study.rows(f"{SAME_TEST} {options} -solvers cg,cg_single,pipecg,pipecg2,groppcg,pipelcg:1,pipelcg:2,sstepcg:4,sstepcg:8")
        rows = [dataclasses.replace(row, setup=0) for row in rows]  # the hierarchy is the same for all
        yield "GAMG", 100, *against_peer(rows), f"{rows[0].seconds / rows[-2].seconds:.2f}", ""

    header = ["preconditioner", "µs, emulated", "fastest peer", "s = 4", "best s", "s = 4 against cg", "automatic s, time over best s"]
    study.table("latency", header, lines())
    figure, axes = panels(1, 1, 8, 4.5)
    for line in zip(*runs, strict=True):
        name = line[0].solver
        axes.semilogy(delays, [1e3 * row.seconds for row in line], "o-" if name.startswith("sstepcg") else ".--", label=name)
    axes.set(xlabel="emulated latency of a reduction, µs", ylabel="solve, ms", title="7-point 20³, Jacobi")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    study.save("latency", figure)


def bandwidth(study: Study) -> float:
    return 1e9 * float(study.output("-bandwidth").split()[0])


def kernels(study: Study) -> None:
    """The least bytes that each kernel must move at s = 4, over its time, against the measured bandwidth."""
    s, peak = 4, bandwidth(study)

    def lines() -> Table:
        yield "measured bandwidth", "", "", f"{peak / 1e9:.1f}", "100%"
        for points, size in ((27, 96), (7, 128)):
            options = f"-varying -points {points} -size {size} -solvers sstepcg -ksp_max_it 120 -log_view -ksp_sstepcg_fused"
            events: dict[str, tuple[int, float]] = {}
            for fused in ("on", "off"):
                found = re.findall(r"^(\w+) +(\d+) +[\d.]+ +(\d\S+)", study.output(f"{options} {fused}"), re.MULTILINE)
                events |= {name: (int(count), float(seconds)) for name, count, seconds in found if int(count)}
            blocks, basis = events["SStepCGBasis"]
            events["recurrence"] = blocks, basis - events["MatMult"][1] - events["PCApply"][1]
            row_bytes = {
                "MatMult": 12 * points + 4 + 16,
                "recurrence": 8 * 4 * (s - 1),
                "SStepCGProducts": 8 * (3 * s + 1),
                "SStepCGUpdate": 8 * (6 * s + 4),
                "SStepCGFused": 8 * points + 8 * (8 * s + 5),
            }
            for name, moved in row_bytes.items():
                count, seconds = events[name]
                rate = moved * size**3 * count / seconds
                yield name, f"{points}-point {size}³", f"{1e3 * seconds / count:.1f}", f"{rate / 1e9:.1f}", f"{rate / peak:.0%}"

    study.table("kernels", ["kernel", "matrix", "ms a call", "GB/s", "share"], lines())


def scaling(study: Study) -> None:
    """Time and memory for each row, as the rows grow in number."""

    def lines() -> Table:
        for size in (58, 74, 100, 126):
            ours, cg = study.rows(f"{SAME_TEST} -size {size} -ksp_max_it 100 -ksp_rtol 1e-30 -rounds 3 -solvers sstepcg:4,cg")
            rows = size**3
            yield rows, *(f"{1e9 * row.seconds / row.steps / rows:.1f}" for row in (cg, ours)), f"{1e6 * ours.megabytes / rows:.0f}"

    study.table("scaling", ["rows, 27-point", "cg, ns a row and step", "sstepcg, ns a row and step", "sstepcg, bytes a row"], lines())


def model(study: Study) -> None:
    """The traffic model's time for a step over the measured one."""
    ranks = study.arguments.ranks
    rate, levels = bandwidth(study) / ranks, max(1, (ranks - 1).bit_length())

    def lines() -> Table:
        for points, size, rounds in ((7, 20, 21), (7, 40, 11), (7, 128, 1), (27, 96, 1)):
            for delay in (0, 100):
                options = (
                    f"-varying -points {points} -size {size} -latency {delay} -ksp_rtol 1e-30 -ksp_max_it 60 -solves 3 -rounds {rounds}"
                )
                cg, fused = study.rows(f"{options} -solvers cg,sstepcg:4 -ksp_sstepcg_fused on -ksp_sstepcg_residual_replacement 0")
                form, rows = TrafficModel(1e-6 * delay / levels, rate, points), size**3 / ranks
                times = (form.cg_step(rows, ranks), cg), (form.sstep_step(rows, ranks, 4), fused)
                yield f"{points}-point {size}³", delay, *(f"{3 * row.steps * step / row.seconds:.2f}" for step, row in times)

    study.table("model", ["matrix", "µs, emulated", "cg, modelled over measured", "sstepcg, modelled over measured"], lines())


def main() -> None:
    parts = {
        part.__name__: part
        for part in (lone, columns, shapes, smoothers, nested, drawn, forms, multigrid, series, peers, latency, kernels, scaling, model)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*parts, "auto"], default=list(parts), help="auto is in latency")
    parser.add_argument("--rounds", type=int, default=5, help="for the median of a large case")
    parser.add_argument("--large", type=Path, help="a folder of Matrix Market files, for the part forms")
    study = Study(parser)
    for part in dict.fromkeys(parts.get(name, latency) for name in study.arguments.only):
        part(study)


if __name__ == "__main__":
    main()
