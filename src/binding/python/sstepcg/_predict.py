"""`python -m sstepcg model`: the modelled gain and crossover, from given or measured rates."""

import argparse
import math
import time
from collections.abc import Callable

from ._compare import start_petsc
from .model import PaperModel, TrafficModel, crossover

RANKS = [1, 10, 100, 1000, 10**4, 10**5, 10**6]


def _measure(arguments: argparse.Namespace, options: list[str]) -> bool:
    """Fills in the rates that were not given. Returns whether this rank is to print."""
    petsc = start_petsc(options)
    comm = petsc.COMM_WORLD

    def seconds(action: Callable[[], object], repeats: int) -> float:
        best = math.inf
        for _ in range(5):
            comm.barrier()
            start = time.perf_counter()
            for _ in range(repeats):
                action()
            comm.barrier()
            best = min(best, (time.perf_counter() - start) / repeats)
        return best

    rows = 10**7  # larger than any cache
    x, y, one = (petsc.Vec().createMPI((size, None), comm=comm) for size in (rows, rows, 1))
    x.set(1)
    axpy = seconds(lambda: y.axpy(0.5, x), 2)
    arguments.bandwidth = arguments.bandwidth or 3 * x.array.itemsize * rows / axpy
    arguments.flop_time = arguments.flop_time or axpy / (2 * rows)
    if comm.size > 1 and arguments.latency is None:
        alone = petsc.Vec().createSeq(1, comm=petsc.COMM_SELF)
        reduction = seconds(lambda: one.dot(one), 200) - seconds(lambda: alone.dot(alone), 200)
        arguments.latency = max(reduction, 0.0) / math.log2(comm.size)
    return bool(comm.rank == 0)


def predict(arguments: argparse.Namespace, options: list[str]) -> None:
    if arguments.measure and not _measure(arguments, options):
        return
    latency = PaperModel.latency if arguments.latency is None else arguments.latency
    model: PaperModel | TrafficModel
    if arguments.form == "paper":
        model = PaperModel(latency, arguments.flop_time or PaperModel.flop_time, arguments.sweeps, arguments.entries)
    else:
        model = TrafficModel(latency, arguments.bandwidth or TrafficModel.bandwidth, arguments.entries, not arguments.no_fused)
    print(f"Modelled speed against cg, from {model}")

    for strong, rows in ((True, arguments.rows), (False, arguments.local_rows)):
        print(f"\n{'Strong scaling' if strong else 'Weak scaling'}, {rows:.4g} rows {'in all' if strong else 'on each rank'}")
        print(f"{'s':>3}{'wins from':>11}" + "".join(f"{ranks:>9}" for ranks in RANKS) + "  ranks")
        for s in arguments.s:
            sizes = [(rows / ranks if strong else rows, ranks) for ranks in RANKS]
            gains = "".join(f"{model.cg_step(*size) / model.sstep_step(*size, s):>9.2f}" for size in sizes)
            print(f"{s:>3}{crossover(model, rows, s, strong=strong) or 'never':>11}{gains}")
