"""`python -m sstepcg run`: any command, with sstepcg in the place of cg."""

import os
import signal
import sys

from ._library import library_path

# As shells have them
NOT_EXECUTABLE, NOT_FOUND = 126, 127


def petsc_options(users: str, command: list[str], library: str) -> str:
    """Ours come first, so that the user's prevail. PETSc keeps one value a key, so ours takes a key that the user leaves free."""
    if set(library) & set(',:"'):
        raise ValueError(f"PETSc cannot load a library whose path has a comma, a colon or a quote: {library!r}")
    taken = {word.lower() for part in (users, *command) for word in part.split()}
    free = [key for key in ("-dll_prepend", "-dll_append") if key not in taken]
    if not free:
        raise ValueError(f"both -dll_prepend and -dll_append are taken: add {library!r} to one, and pass -sstepcg_replace_cg")
    return f'{free[0]} "{library}" -sstepcg_replace_cg 1 {users}'.rstrip()


def run(command: list[str]) -> int:
    """Becomes the command, which so keeps this process's rank, signals and status. It returns only if that fails."""
    try:
        if not command or not command[0]:
            raise ValueError("usage: python -m sstepcg run -- COMMAND [ARGUMENT...]")
        options = petsc_options(os.environ.get("PETSC_OPTIONS", ""), command, str(library_path()))
        for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
            signal.signal(ignored_by_python, signal.SIG_DFL)
        os.execvpe(command[0], command, {**os.environ, "PETSC_OPTIONS": options})
    except ValueError as error:
        print(f"sstepcg: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"sstepcg: {command[0]!r}: {error.strerror}", file=sys.stderr)
        return NOT_FOUND if isinstance(error, FileNotFoundError) else NOT_EXECUTABLE
