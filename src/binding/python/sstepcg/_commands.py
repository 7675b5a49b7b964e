"""Will s-step CG help? Run your program with it, compare it on your own matrix, or model it at scale."""

import argparse
import math
import re
import sys
from pathlib import Path

from ._binary import SCALARS
from ._compare import compare
from ._input import InputError
from ._library import petsc
from ._predict import predict

MAX_S = 16


def _sizes(text: str) -> list[int]:
    if not re.fullmatch(r"\d{1,2}(,\d{1,2})*", text) or not all(1 <= int(s) <= MAX_S for s in text.split(",")):
        raise argparse.ArgumentTypeError(f"expected values from 1 to {MAX_S}, such as 2,4,8")
    return [int(s) for s in text.split(",")]


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError("expected a positive number")
    return float(text)


def _count(text: str) -> int:
    if not re.fullmatch(r"[1-9]\d{0,8}", text):
        raise argparse.ArgumentTypeError("expected a positive whole number")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m sstepcg", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="{run,compare,model}")
    commands.add_parser(
        "run",
        help="run a command with sstepcg in the place of cg",
        usage="python -m sstepcg run -- COMMAND [ARGUMENT...]",
        description="Adds the plug-in and -sstepcg_replace_cg to PETSC_OPTIONS, and runs the command.",
    )

    command = commands.add_parser(
        "compare",
        help="time cg, pipecg and sstepcg on a matrix",
        epilog="PETSc options go after the files. The defaults are -pc_type jacobi -ksp_rtol 1e-8.",
    )
    command.set_defaults(run=compare)
    command.add_argument("matrix", type=Path, help="a Matrix Market, PETSc binary, hypre IJ, .mat, .npz, .npy or SuiteSparse .tar.gz file")
    command.add_argument(
        "rhs", type=Path, nargs="?", help="b, of one column or several, likewise or as a table (default: the matrix file's own, or ones)"
    )
    command.add_argument("--scalar", choices=SCALARS, help="the scalar type of a PETSc binary file, if its numbers leave that in doubt")
    modes = command.add_mutually_exclusive_group()
    modes.add_argument("--coordinates", type=Path, help="a row for each node, for multigrid's rigid body modes")
    modes.add_argument("--near-null-space", type=Path, help="a column for each vector, for multigrid")
    command.add_argument("--null-space", type=Path, help="'constant', or a file with a column for each vector")
    command.add_argument("--block-size", type=_count, help="unknowns a node (default: as the matrix's file or the coordinates say, or 1)")
    command.add_argument("--solves", type=_count, default=1, help="solves that share one set-up (default: 1)")
    command.add_argument("--s", type=_sizes, help="steps in a block (default: 2,4,8)")
    command.add_argument("--plot", type=Path, help="draw the convergence to this .png, .pdf or .svg file")
    command.add_argument("--json", type=Path, help="write the results to this file")

    command = commands.add_parser("model", help="predict the gain and the crossover, up to a million ranks")
    command.set_defaults(run=predict)
    command.add_argument("--form", choices=["traffic", "paper"], default="traffic", help="this implementation's model, or the paper's")
    command.add_argument("--measure", action="store_true", help="measure the rates that are not given; the latency needs mpiexec")
    command.add_argument("--latency", type=_positive, help="seconds for each level of a reduction's tree (default: 1e-6)")
    command.add_argument("--bandwidth", type=_positive, help="traffic: bytes a second for each rank (default: 1e10)")
    command.add_argument("--no-fused", action="store_true", help="traffic: without the native operators")
    command.add_argument("--flop-time", type=_positive, help="paper: seconds for a flop (default: 1e-13)")
    command.add_argument("--sweeps", type=_positive, default=30, help="paper: FGS sweeps (default: 30)")
    command.add_argument("--entries", type=_positive, default=27, help="nonzeros in a row (default: 27)")
    command.add_argument("--rows", type=_positive, default=500**3, help="for strong scaling (default: 500^3)")
    command.add_argument("--local-rows", type=_positive, default=200**3, help="for weak scaling (default: 200^3)")
    command.add_argument("--s", type=_sizes, default=list(range(2, 11)), help="block sizes (default: 2 to 10)")
    return parser


def _split(words: list[str]) -> tuple[list[str], list[str]]:
    """Our own arguments, and PETSc's: a single dash and a name, with a value unless another option follows."""
    ours: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for word in words:
        is_key = word != "-h" and re.match(r"-[A-Za-z]", word) is not None
        (theirs if is_key or (takes_value and not word.startswith("--")) else ours).append(word)
        takes_value = is_key
    return ours, theirs


def main() -> int:
    ours, theirs = _split(sys.argv[1:])
    parser = _parser()
    arguments = parser.parse_args(ours)
    if theirs and arguments.run is predict and not arguments.measure:
        parser.error(f"unrecognized arguments: {' '.join(theirs)}")
    try:
        arguments.run(arguments, theirs)
    except InputError as error:
        if not petsc() or petsc().COMM_WORLD.rank == 0:
            print(f"sstepcg: {error}", file=sys.stderr)
        return 2
    return 0
