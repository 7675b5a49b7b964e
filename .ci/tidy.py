"""Runs clang-tidy on the sources whose inputs have changed since they last passed.

A source's inputs are clang-tidy's version, arguments and configuration, the source's compile commands, and every file that these read.
"""

import argparse
import functools
import hashlib
import json
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def output(*command: str, cwd: str | None = None) -> str:
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


@functools.cache
def digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def inputs(entry: dict[str, str]) -> list[str]:
    """One command of compile_commands.json, and the name and digest of each file that the compiler reads for it."""
    words = shlex.split(entry["command"])
    place = words.index("-o")
    rule = output(*words[:place], *words[place + 2 :], "-M", cwd=entry["directory"])
    files = shlex.split(rule.replace("\\\n", " "))[1:]
    return [entry["command"], *(f"{name} {digest(Path(entry['directory'], name))}" for name in files)]


def passes(tidy: list[str], source: str, entries: list[dict[str, str]], stamp: Path) -> bool:
    """The stamp holds a digest of the inputs that last passed. For a source with no command clang-tidy guesses one, so it always runs."""
    parts = [*tidy, output(*tidy, "--version"), output(*tidy, "--dump-config", source)]
    parts += [part for entry in entries for part in inputs(entry)]
    key = hashlib.sha256("\n".join(parts).replace(f"{Path.cwd()}/", "").encode()).hexdigest()
    if entries and stamp.exists() and stamp.read_text() == key:
        return True
    print("clang-tidy", source, flush=True)
    if subprocess.run([*tidy, source]).returncode:
        return False
    stamp.parent.mkdir(parents=True, exist_ok=True)
    stamp.write_text(key)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog="The sources' names come on standard input, one a line.")
    parser.add_argument("stamps", type=Path, help="the folder that remembers what has passed")
    parser.add_argument("build", type=Path, help="the folder with compile_commands.json")
    parser.add_argument("tidy", nargs=argparse.REMAINDER, help="clang-tidy, and its arguments")
    arguments = parser.parse_args()
    commands = json.loads((arguments.build / "compile_commands.json").read_text())

    def check(source: str) -> bool:
        entries = [entry for entry in commands if Path(entry["file"]).resolve() == Path(source).resolve()]
        return passes([*arguments.tidy, "-p", str(arguments.build)], source, entries, arguments.stamps / f"{source}.passed")

    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        results = list(pool.map(check, sys.stdin.read().splitlines()))
    return 0 if results and all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
