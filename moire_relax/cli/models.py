"""``moire-relax models``."""

from __future__ import annotations

import click

from ..models.bilayer import Bilayer
from ..models.model_file import load_model, model_names
from ..models.records import bilayer_record
from . import options, printing

_SOURCES = {
    "carr-kaxiras": "Carr et al., Phys. Rev. B 98, 224102, as used by Kang and Vafek.",
    "nam-koshino": "Nam and Koshino, Phys. Rev. B 96, 075311, as used by Kang and Vafek.",
}


@click.command()
@options.json_option
def models(as_json: bool) -> None:
    """List the built-in models and the presets."""
    bilayers = {name: Bilayer.from_model(load_model(name)) for name in model_names()}
    sources = {name: bilayer.source or _SOURCES[name] for name, bilayer in bilayers.items()}
    if as_json:
        derived = ("bulk_modulus", "shear_modulus", "lattice_constant", "mismatch", "height_ba")
        records = [
            bilayer_record(bilayer)
            | {"name": name, "source": sources[name]}
            | {key: getattr(bilayer, key) for key in derived}
            for name, bilayer in bilayers.items()
        ]
        printing.print_json({"models": records})
        return
    rows = [["model", "a (Å)", "mismatch", "K (eV/Å²)", "G (eV/Å²)", "c1 (meV/Å²)", "s1 (meV/Å²)"]]
    for name, model in bilayers.items():
        row = [name, f"{model.lattice_constant:.3f}", f"{model.mismatch:.2%}"]
        row += [f"{model.bulk_modulus:.2f}", f"{model.shear_modulus:.2f}"]
        rows.append(row + [f"{1e3 * (*x, 0)[0]:.3f}" for x in (model.shells, model.sine_shells)])
    printing.print_table(rows, numeric=True)
    printing.echo()
    for name, source in sources.items():
        printing.echo(click.wrap_text(f"{name}: {source}", 100, subsequent_indent="    "))
