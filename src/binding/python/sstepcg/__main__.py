"""`python -m sstepcg`. Every rank of a launch passes through `run`, so that imports nothing that it does not need."""

import sys

from ._run import run


def main() -> int:
    if sys.argv[1:2] == ["run"] and sys.argv[2:3] not in (["-h"], ["--help"]):
        return run(sys.argv[3:] if sys.argv[2:3] == ["--"] else sys.argv[2:])
    from . import _commands  # with NumPy and SciPy

    return _commands.main()


if __name__ == "__main__":
    sys.exit(main())
