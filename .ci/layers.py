"""Checks that the includes of src/ksp point one way, and that only petsc/ includes PETSc's and hypre's private headers."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

# A layer may include its own headers and those of the layers after it.
LAYERS = ["interface", "solver", "backends", "cache", "control", "dense", "petsc", "algorithms", "exec", "describe", "core"]


def faults(root: Path) -> Iterator[str]:
    for path in sorted(root.rglob("*.[ch]*")):
        name = path.relative_to(root)
        if name.parts[0] not in LAYERS:
            yield f"{name} is in no layer"
            continue
        for quote, header in re.findall(r'^\s*#\s*include\s*([<"])(.+)[>"]', path.read_text(), re.MULTILINE):
            if re.search(r"petsc/private/|_hypre_|\.\./src/", header) and name.parts[0] != "petsc":
                yield f"{name} includes the private header {header}"
            elif quote == '"':
                target = next((place / header).resolve() for place in (path.parent, root) if place == root or (place / header).exists())
                layer = target.relative_to(root.resolve()).parts[0]
                if layer not in LAYERS[LAYERS.index(name.parts[0]) :]:
                    yield f"{name} includes {header}, which is not in its layer or below"
                elif name.parts[0] == "algorithms" and target.parent.parent.name == "exec":
                    yield f"{name} includes {header}, which belongs to one executor"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]))) or None)
