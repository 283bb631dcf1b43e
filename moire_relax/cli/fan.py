"""The flags of ``transport --fan``, and the run over its fluxes, which can be stopped early."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, as_completed
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import attrs
import click

from .. import checks
from ..errors import MoireError
from ..extras import require
from ..geometry import lattice
from ..models.layout import Layout
from . import options, printing
from .band_flags import BandModelFlags
from .flags import Command
from .long_runs import check_jobs, sparing
from .rules import refuse_with

if TYPE_CHECKING:
    from ..bands.choice import Choice
    from ..bands.hamiltonian import Hamiltonian
    from ..transport.fan import FanSettings, SolvedFlux
    from ..transport.hofstadter import Hofstadter

#: The flags that only say how a fan is found.
FAN_SETTINGS = ("g_factor", "count", "min_gap", "jobs")


@attrs.frozen(kw_only=True)
class FanFlags:
    """The largest q that asks for a Landau fan, and that fan's settings."""

    #: The largest denominator of a flux, or None for no fan.
    fan: int | None
    #: The g of the Zeeman energy.
    g_factor: float
    #: The number of bands nearest neutrality, or None for two in each moiré cell.
    count: int | None
    #: The narrowest gap that is reported, in meV.
    min_gap: float
    #: The number of local processes.
    jobs: int

    def band_model(self, layout: Layout, flags: BandModelFlags) -> Choice:
        """Return the chosen band model, which for graphene is by default the Dirac model."""
        from ..bands.choice import Choice
        from ..bands.parabolic import has_metal

        refuse_with("--fan", ("spacing",), " It belongs to the projected model.")
        choice = flags.choice() or Choice()
        if choice.name is None and not has_metal(layout):
            return attrs.evolve(choice, name="dirac")
        return choice

    def settings(self, layout: Layout, mesh: int | None) -> FanSettings:
        """Return the arguments of ``hofstadter``, or raise InputError naming a flag."""
        from ..bands.conduction import MAGNETIC_MESH
        from ..transport.fan import checked_settings

        count = 2 * lattice.cell_count(layout.supercell) if self.count is None else self.count
        side = MAGNETIC_MESH if mesh is None else mesh
        return checked_settings(count, side, self.g_factor, self.min_gap)

    def checked_forecast(self, layout: Layout, choice: Choice, mesh: int | None) -> str:
        """Refuse a fan that cannot be had, before the solve, or else say how long it takes."""
        from ..bands.valley import checked_cutoff
        from ..transport.fan import checked_fluxes, forecast_seconds
        from ..transport.landau_size import landau_size

        kind, keywords = choice.checked(layout)
        cutoff = checked_cutoff(layout, keywords.get("cutoff"), kind.RULES)
        fluxes = checked_fluxes(kind, layout, cutoff, checks.whole(self.fan, "--fan", 1))
        settings = self.settings(layout, mesh)
        check_jobs(self.jobs)
        if self.jobs > 1:
            require("sweep")  # It brings the package that holds each worker to one thread.

        sizes = {flux: landau_size(kind.RULES, layout, cutoff, flux) for flux in fluxes}
        seconds = forecast_seconds(sizes, settings.bands, self.jobs)
        counted = f"{len(fluxes)} fluxes" if len(fluxes) > 1 else "1 flux"
        return (
            f"This fan of {counted}, with up to {max(sizes.values()):,} states, will take "
            f"{_duration_words(seconds)}. Ctrl-C keeps the fluxes that are finished."
        )


def _duration_words(seconds: float) -> str:
    """Return a forecast in words, to one digit."""
    minutes = seconds / 60
    if minutes < 1.5:
        return "up to a minute or so"
    number = minutes
    unit = "minutes"
    if minutes >= 95:
        number = minutes / 60
        unit = "hours"
    rounded = float(f"{number:.1g}")
    return f"roughly {rounded:g} {unit}"


def fan_options(command: Command) -> Command:
    """Add the flags of ``FanFlags`` to a command."""
    return options.stacked(
        command,
        click.option(
            "--fan", type=int, metavar="Q", help="Give a Landau fan, at each flux p/q with q ≤ Q."
        ),
        click.option(
            "--g-factor",
            default=0.0,
            metavar="g",
            help="The g of a fan's Zeeman energy. [default: 0, which leaves it out]",
        ),
        click.option(
            "--count", type=int, help="How many bands about neutrality a fan has. [default: 2]"
        ),
        click.option(
            "--min-gap",
            default=0.5,
            metavar="meV",
            help="The narrowest gap in a fan. [default: 0.5]",
        ),
        click.option(
            "--jobs", default=1, help="How many processes share a fan's fluxes. [default: 1]"
        ),
    )


class Fan(NamedTuple):
    """What a run over the fluxes has found, whether or not it came to its end."""

    #: The spectra, by ascending flux.
    spectra: list[Hofstadter]
    settings: FanSettings
    #: The fluxes that were not finished, and the interruption or the error that stopped them.
    missing: list[Fraction]
    stopped_by: BaseException | None

    def path_for(self, path: str) -> str:
        """Return where an output goes. That of an unfinished fan replaces no older file."""
        return sparing(path, "the finished fluxes") if self.missing else path

    def title_parts(self) -> list[str]:
        """Return the parts of a picture's title that state the g-factor and the missing fluxes."""
        g_factor = self.settings.g_factor
        parts = [f"g = {g_factor:g}" if g_factor else "no Zeeman energy"]
        if self.missing:
            parts.append(f"{len(self.spectra)} of {len(self.spectra) + len(self.missing)} fluxes")
        return parts


def solved_fan(hamiltonian: Hamiltonian, flags: FanFlags, mesh: int | None) -> Fan:
    """Solve a fan's fluxes with their progress shown, until all are done or something stops them.

    It issues their warnings, merged, and says which fluxes are missing.
    """
    from ..transport.fan import checked_fluxes, flux_words, solve_flux, warn_once

    assert flags.fan is not None
    layout = hamiltonian.result.layout
    # A search of supercells may have found a larger cell than the one that was checked.
    fluxes = checked_fluxes(type(hamiltonian), layout, hamiltonian.cutoff, flags.fan)
    settings = flags.settings(layout, mesh)
    solved: dict[Fraction, SolvedFlux] = {}
    stopped_by = None
    try:
        with printing.counting("fluxes") as progress:

            def finish(flux: Fraction, answer: SolvedFlux) -> None:
                solved[flux] = answer
                progress(len(solved), len(fluxes))

            progress(0, len(fluxes))
            if flags.jobs > 1:
                _solve_in_processes(hamiltonian, fluxes, settings, flags.jobs, finish)
            else:
                for flux in fluxes:
                    finish(flux, solve_flux(hamiltonian, flux, settings))
    except (KeyboardInterrupt, MoireError, MemoryError) as error:
        stopped_by = error

    warn_once(list(solved.values()))
    missing = [flux for flux in fluxes if flux not in solved]
    if not solved:
        printing.echo("No flux was finished, so nothing is written.", err=True)
    elif missing:
        kept = f"Of {len(fluxes)} fluxes, the {len(solved)} that are finished are kept."
        printing.echo(f"{kept} These are missing: {flux_words(missing)}.", err=True)
    spectra = [solved[flux].spectrum for flux in sorted(solved)]
    return Fan(spectra, settings, missing, stopped_by)


def _solve_in_processes(
    hamiltonian: Hamiltonian,
    fluxes: list[Fraction],
    settings: FanSettings,
    jobs: int,
    finish: Callable[[Fraction, SolvedFlux], None],
) -> None:
    """Share the fluxes among workers, and call ``finish`` as each ends. No worker outlives this."""
    from ..sweeps.running import local_processes

    try:
        with local_processes(min(jobs, len(fluxes))) as pool:
            futures = {
                pool.submit(_on_worker, hamiltonian, flux, settings): flux for flux in fluxes
            }
            for future in as_completed(futures):
                finish(futures[future], future.result())
    except BrokenExecutor as error:
        raise MoireError(
            "A worker has died, most likely for lack of memory. Give fewer --jobs."
        ) from error


def _on_worker(hamiltonian: Hamiltonian, flux: Fraction, settings: FanSettings) -> SolvedFlux:
    """Solve one flux with one thread of BLAS, so that the workers do not fight over the cores."""
    from ..sweeps.work import one_thread
    from ..transport.fan import solve_flux

    with one_thread():
        return solve_flux(hamiltonian, flux, settings)
