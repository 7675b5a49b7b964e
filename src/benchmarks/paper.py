"""The paper's numerical study, on 27-point Poisson: Gram matrices, reduced residuals, and FGS against Cholesky."""

import argparse
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from driver import Study, panels

PUBLISHED = f"-options_file {shlex.quote(str(Path(__file__).parents[2] / 'share/published.opts'))}"


def output(study: Study, options: str, solver: str = "sstepcg") -> str:
    problem = f"-size {study.arguments.size} -pcs none -ksp_norm_type unpreconditioned -ksp_rtol 1e-6 -ksp_max_it 2000"
    return study.output(f"{problem} -solvers {solver} {options}")


def gram_pattern(study: Study) -> None:
    s, blocks = 10, range(5, 9)
    figure, grid = panels(2, len(blocks), 2.7, 2.7)
    for row, (name, options) in zip(grid, (("published", PUBLISHED), ("default", "")), strict=True):
        text = output(study, f"{options} -ksp_sstepcg_s {s} -ksp_rtol 1e-14 -ksp_sstepcg_gram_monitor ::ascii_info_detail")
        reports = text.split("KSP Gram")[1:]
        for axes, block in zip(row, blocks, strict=True):
            gram = np.array([line.split() for line in re.findall(r"\|W\|(.*)", reports[block - 1])], float)
            image = axes.imshow(gram, vmin=0, vmax=1)
            axes.set_title(f"{name}, block {block}\ncondition {float(reports[block - 1].split()[3]):.0f}", fontsize=10)
    figure.colorbar(image, ax=grid, label="magnitude of the normalised Gram matrix")
    study.save("gram", figure)


def reduced_residuals(study: Study) -> None:
    figure, grid = panels(2, 2, 5, 3)

    def lines() -> Iterator[Sequence[object]]:
        for row, sweeps in zip(grid, (30, 60), strict=True):
            for s in (4, 6, 8):
                text = output(study, f"{PUBLISHED} -ksp_sstepcg_s {s} -ksp_sstepcg_gram_sweeps {sweeps} -ksp_sstepcg_gram_monitor")
                both = np.array(re.findall(r"eta_alpha (\S+) eta_beta (\S+)", text), float)
                etas = both[:, 0], both[1:, 1]  # the first block has no old directions
                for axes, name, eta in zip(row, ("alpha", "beta"), etas, strict=True):
                    axes.semilogy(eta, label=f"s = {s}")
                    axes.set(title=rf"$\eta_\{name}$, {sweeps} sweeps", xlabel="block")
                yield sweeps, s, *(f"{np.median(eta):.1e} / {eta.max():.1e}" for eta in etas)

    study.table("reduced-residuals", ["sweeps", "s", "eta_alpha, median / largest", "eta_beta, median / largest"], lines())
    grid[0][0].legend()
    study.save("reduced-residuals", figure)


def convergence(study: Study) -> None:
    methods = {f"published, {sweeps} sweeps": f"{PUBLISHED} -ksp_sstepcg_gram_sweeps {sweeps}" for sweeps in (15, 30, 60)}
    methods |= {"published, Cholesky": f"{PUBLISHED} -ksp_sstepcg_gram_solver cholesky", "default": "", "cg": ""}
    sizes = (4, 6)
    figure, row = panels(1, len(sizes))

    def lines() -> Iterator[Sequence[object]]:
        for name, options in methods.items():
            steps = []
            for pc in ("none", "gamg"):
                for axes, s in zip(row, sizes, strict=True):
                    text = output(study, f"{options} -pcs {pc} -ksp_sstepcg_s {s} -ksp_monitor", "cg" if name == "cg" else "sstepcg")
                    history = np.array(re.findall(r"(\d+) KSP Residual norm (\S+)", text), float)
                    steps.append(int(history[-1, 0]) if "CONVERGED" in text else "fails")
                    if pc == "none":
                        axes.semilogy(history[:, 0], history[:, 1] / history[0, 1], "k:" if name == "cg" else "-", label=name)
                        axes.set(title=f"s = {s}, no preconditioner", xlabel="step", ylabel="relative residual")
            yield name, *steps

    study.table("convergence", ["steps to 1e-6", *(f"{pc}, s = {s}" for pc in ("no PC", "GAMG") for s in sizes)], lines())
    row[0].legend()
    study.save("convergence", figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100, help="points on an edge of the cube, at least 48; the paper has 800")
    study = Study(parser)
    for part in (gram_pattern, reduced_residuals, convergence):
        part(study)


if __name__ == "__main__":
    main()
