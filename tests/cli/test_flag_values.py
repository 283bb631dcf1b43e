"""Flags become typed values, and the rules between flags look only at what was typed."""

import attrs
import click
import pytest

from moire_relax.cli.flags import converted_by, group, parsed_into
from moire_relax.cli.rules import Needs
from moire_relax.errors import InputError


@attrs.frozen(kw_only=True)
class Picture:
    plot: str | None


@attrs.frozen(kw_only=True)
class Example:
    energy: float = attrs.field(metadata=converted_by(lambda mev: mev / 1000))
    picture: Picture = attrs.field(metadata=group(Picture))


def run(*words, more=lambda command: command):
    @click.command()
    @click.option("--energy", default=2.0)
    @click.option("--plot")
    @more
    @parsed_into(Example, [Needs(("energy",), ("plot",))])
    def command(flags):
        return flags

    return command.main(list(words), standalone_mode=False)


def test_a_unit_is_converted_once_also_if_the_value_is_copied():
    flags = run("--energy", "500", "--plot", "a.png")
    assert flags == Example(energy=0.5, picture=Picture(plot="a.png"))
    assert attrs.evolve(flags, picture=Picture(plot=None)).energy == 0.5


def test_a_typed_flag_breaks_a_rule_and_a_default_does_not():
    assert run().energy == 0.002
    with pytest.raises(InputError, match="--energy is for --plot; give that too"):
        run("--energy", "2")


def test_an_option_without_a_field_is_not_ignored():
    with pytest.raises(TypeError, match="forgotten"):
        run(more=click.option("--forgotten"))
