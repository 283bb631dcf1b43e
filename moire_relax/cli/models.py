"""``moire-relax models``."""

from __future__ import annotations

import click

from ..models.model_file import model_records
from . import options, printing


@click.command()
@options.json_option
def models(as_json: bool) -> None:
    """List the built-in models and the presets."""
    records = model_records()
    if as_json:
        printing.print_json({"models": records})
        return
    rows = [["model", "a (Å)", "mismatch", "K (eV/Å²)", "G (eV/Å²)", "c1 (meV/Å²)", "s1 (meV/Å²)"]]
    for model in records:
        row = [model["name"], f"{model['lattice_constant']:.3f}", f"{model['mismatch']:.2%}"]
        row += [f"{model[key]:.2f}" for key in ("bulk_modulus", "shear_modulus")]
        for shells in (model["shells"], model["sine_shells"]):
            first = shells[0] if shells else 0
            row.append(f"{1e3 * first:.3f}")
        rows.append(row)
    printing.print_table(rows, numeric=True)
    printing.echo()
    for model in records:
        words = f"{model['name']}: {model['source']}"
        printing.echo(click.wrap_text(words, 100, subsequent_indent="    "))
