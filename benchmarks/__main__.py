"""Run the benchmarks, and write their tables and plots."""

import platform
import warnings
from pathlib import Path

import click
import numpy as np
import scipy

import moire_relax

from . import (
    atoms,
    bands,
    bending,
    everyday,
    fields,
    formulas,
    hofstadter,
    images,
    minima,
    orbits,
    peer,
    peer_bands,
    phonons,
    samples,
    scaling,
    solvers,
    speed,
    stacks,
    survey,
    sweeps,
)

PARTS = {
    module.__name__.rpartition(".")[2]: module.run
    for module in (
        speed,
        everyday,
        fields,
        formulas,
        solvers,
        scaling,
        peer,
        survey,
        minima,
        stacks,
        bending,
        samples,
        phonons,
        bands,
        peer_bands,
        orbits,
        hofstadter,
        images,
        atoms,
        sweeps,
    )
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--out", default="benchmark-results", show_default=True, type=Path)
def main(parts: tuple[str, ...], out: Path) -> None:
    """Run the named parts, or all of them. Each prints Markdown, and saves it under OUT."""
    out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", moire_relax.AccuracyWarning)
    click.echo(
        f"moire_relax {moire_relax.__version__}, Python {platform.python_version()}, "
        f"numpy {np.__version__}, scipy {scipy.__version__}, {platform.machine()}"
    )
    for name in parts or PARTS:
        report = "\n\n".join([f"## {name}", *PARTS[name](out)]) + "\n"
        (out / f"{name}.md").write_text(report, encoding="utf-8")
        click.echo(f"\n{report}")


if __name__ == "__main__":
    main()
