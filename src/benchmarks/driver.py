"""What the studies share: running sstepcg-bench, and writing tables and plots."""

import argparse
import dataclasses
import os
import shlex
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

Table = Iterator[Sequence[object]]


@dataclasses.dataclass(frozen=True)
class Row:
    """A line of sstepcg-bench's table."""

    matrix: str
    pc: str
    solver: str
    steps: int
    products: int
    reductions: int
    setup: float
    solve: float
    speed: float
    overall: float
    residual: float
    megabytes: float
    reason: str

    @property
    def seconds(self) -> float:
        return self.setup + self.solve

    @property
    def converged(self) -> bool:
        return self.reason.startswith("CONVERGED")


class Study:
    def __init__(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("program", help="sstepcg-bench")
        parser.add_argument("folder", type=Path, help="where the tables and plots go")
        parser.add_argument("--ranks", type=int, default=2)
        self.arguments = parser.parse_args()
        self.folder: Path = self.arguments.folder
        self.folder.mkdir(parents=True, exist_ok=True)

    def output(self, options: str, ranks: int | None = None, **environment: str) -> str:
        launcher = [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks or self.arguments.ranks)]
        command = [*launcher, self.arguments.program, *shlex.split(options)]
        result = subprocess.run(command, stdout=subprocess.PIPE, text=True, env={**os.environ, **environment})
        if result.returncode:
            sys.exit(f"{shlex.join(command)} failed")
        return result.stdout

    def rows(self, options: str, ranks: int | None = None, **environment: str) -> list[Row]:
        kinds = (str, str, str, int, int, int, float, float, float, float, float, float, str)
        lines = [line.rsplit(maxsplit=len(kinds) - 1) for line in self.output(options, ranks, **environment).splitlines()[1:]]
        return [Row(*(kind(word) for kind, word in zip(kinds, line, strict=True))) for line in lines]

    def mesh(self, name: str = "mesh", *options: object) -> str:
        """The matrix of a tetrahedral mesh, which is made once."""
        path = self.folder / f"{name}.petsc"
        if not path.exists():
            script = Path(__file__).parents[2] / "scripts/python-with"
            subprocess.run([script, "gmsh,scipy", Path(__file__).with_name("mesh.py"), path, *map(str, options)], check=True)
        return shlex.quote(str(path))

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Prints a Markdown table as its rows come, and saves it."""
        print(f"\n{name}", flush=True)
        with (self.folder / f"{name}.md").open("w") as file:

            def write(cells: Sequence[object]) -> None:
                for stream in (file, sys.stdout):
                    print("|", " | ".join(map(str, cells)), "|", file=stream, flush=True)

            write(header)
            write(["---"] * len(header))
            for row in rows:
                write(row)

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=80)
        print(f"wrote {self.folder / name}.png")


def panels(rows: int, columns: int, width: float = 5, height: float = 3.8) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)
