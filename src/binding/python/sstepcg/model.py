"""Performance models of s-step CG against CG. Every figure from here is modelled, not measured."""

import dataclasses
import math

__all__ = ["PaperModel", "TrafficModel", "crossover"]


@dataclasses.dataclass(frozen=True)
class PaperModel:
    """The paper's model: two reductions a block against two a step, paid for with arithmetic."""

    latency: float = 1e-6
    """Seconds for each level of a reduction's tree."""
    flop_time: float = 1e-13
    sweeps: int = 30
    entries: float = 27
    """Nonzeros in a row. They cancel in the difference, and matter for the ratio only."""

    def _extra(self, rows: float, s: int) -> float:
        return (3.5 * (s * s + s) * rows + self.sweeps * s**3) * self.flop_time

    def cg_step(self, rows: float, ranks: float) -> float:
        """Seconds for a step of CG, with `rows` on each rank."""
        return (2 * self.entries + 8) * rows * self.flop_time + 2 * self.latency * math.log2(ranks)

    def sstep_step(self, rows: float, ranks: float, s: int) -> float:
        """Seconds for a step of s-step CG."""
        delta = 2 * self.latency * (1 - s) * math.log2(ranks) + self._extra(rows, s)
        return self.cg_step(rows, ranks) + delta / s


@dataclasses.dataclass(frozen=True)
class TrafficModel:
    """This implementation with Jacobi: a step takes as long as its bytes and its reductions do."""

    latency: float = 1e-6
    """Seconds for each level of a reduction's tree."""
    bandwidth: float = 1e10
    """Bytes a second that reach one rank's core."""
    entries: float = 27
    fused: bool = True
    cg_reductions: int = 3
    """In a step of cg: 3, or 2 with the natural norm."""

    def cg_bytes(self) -> float:
        """A row in a step: CSR, 2 passes for the product, 3 for Jacobi and 14 for CG itself."""
        return 12 * self.entries + 4 + 8 * (2 + 3 + 14)

    def sstep_bytes(self, s: int) -> float:
        """A row in a step. The cache that the wavefront saves memory traffic with is taken as no faster than memory."""
        if self.fused:  # slices, 5 passes for each product; update, z(0) and inner products for each block
            return 8 * self.entries + 8 * (5 + (6 * s + 4 + 2 + 3 * s + 1) / s)
        # CSR, 2 passes for the product and 3 for Jacobi; recurrence, new products and update for each block
        return 12 * self.entries + 4 + 8 * (2 + 3 + (max(4 * s - 5, 0) + 3 * s + 1 + 6 * s + 4) / s)

    def cg_step(self, rows: float, ranks: float) -> float:
        """Seconds for a step of CG, with `rows` on each rank."""
        return rows * self.cg_bytes() / self.bandwidth + self.cg_reductions * self.latency * math.log2(ranks)

    def sstep_step(self, rows: float, ranks: float, s: int) -> float:
        """Seconds for a step of s-step CG."""
        return rows * self.sstep_bytes(s) / self.bandwidth + self.latency * math.log2(ranks) / s


def crossover(model: PaperModel | TrafficModel, rows: float, s: int, *, strong: bool, most: int = 10**6) -> int | None:
    """The fewest ranks at which s-step CG wins, up to `most`. `rows` is the total if `strong`, else a rank's."""

    def wins(ranks: int) -> bool:
        local = rows / ranks if strong else rows
        return model.sstep_step(local, ranks, s) < model.cg_step(local, ranks)

    if not wins(most):
        return None
    loser, winner = 0, most
    while winner - loser > 1:
        middle = (loser + winner) // 2
        loser, winner = (loser, middle) if wins(middle) else (middle, winner)
    return winner
