"""The advice in the messages of ``transport`` works when it is followed."""

import json
import os
import re

import pytest
from following import ERROR, FAILURE, WARNING, each, follow

from moire_relax.cli import fan
from moire_relax.cli.source import Source

LAYERS = "transport --model mote2-parallel --twist 5 --cutoff 0.4 --no-stability"
FAN = f"{LAYERS} --mesh 2 --count 1"


@each(
    (f"{FAN} --fan 1 [--tau 2]", ERROR, "--tau does not go with --fan", "", {"count": 1}),
    (f"{FAN} --min-gap 2", ERROR, "is for --fan; give that too", "--fan 1", {"min_gap": 0.002}),
    (f"{FAN} --fan 1", WARNING, "left out; --g-factor adds it", "--g-factor 2", {"g_factor": 2}),
    (
        f"{FAN} --fan 1 [--min-gap 500]",
        ERROR,
        r"--min-gap 500 is past the limit; give at most (\d+) meV",
        "--min-gap {0}",
        {"missing_fluxes": []},
    ),
    (
        "transport --twist 5 --fan 1 --mesh 2 --cutoff 0.3 [--hamiltonian projected]",
        ERROR,
        r"\((--hamiltonian dirac)\)",
        "{0}",
        {"hamiltonian": "DiracHamiltonian"},
    ),
    (
        f"{LAYERS} --mesh 8 [--fillings 0.4]",
        ERROR,
        r"--fillings = 0.4 needs conduction bands.* give (\S+)\.",
        "--fillings {0} --fields 1 --csv t.csv",
        {"fillings": [-0.4]},
    ),
    (
        f"{LAYERS} --mesh 8 --fillings -0.4 [--fields 50000]",
        WARNING,
        r"gauss, give (\d+)",
        "--fields {0}",
        {"fields": [5]},
    ),
)
def test_advice(cli, case):
    follow(cli, case._replace(remains="The cutoff of|is left out|The mesh of"), {}, 1e-9)


def test_a_density_in_place_of_a_filling_is_converted_as_advised(cli):
    line = f"{LAYERS} --mesh 8 --fillings"
    divisor = float(re.search(r"by (\S+),", cli(f"{line} -2e12", ERROR).stderr)[1])
    record = json.loads(cli(f"{line} {-2e12 / divisor} --json").stdout)
    assert record["densities"] == pytest.approx([-2e12], rel=1e-4)


def test_the_largest_fan_that_a_refusal_names_is_accepted(cli, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Source, "result", interrupt)
    line = "transport --twist 1.05 --fan"
    largest = int(re.search(r"\(--fan (\d+)\)", cli(f"{line} 50", ERROR).stderr)[1])
    assert re.search(r"will take roughly \d+ (hours|minutes)", cli(f"{line} {largest}", 130).stderr)
    cli(f"{line} {largest + 1}", ERROR)


def die(*_):
    os._exit(1)


@pytest.mark.slow
def test_a_fan_whose_worker_dies_runs_with_fewer_jobs(cli, monkeypatch):
    monkeypatch.setattr(fan, "_on_worker", die)
    assert "Give fewer --jobs" in cli(f"{FAN} --fan 2 --jobs 2", FAILURE).stderr
    assert len(json.loads(cli(f"{FAN} --fan 2 --jobs 1 --json").stdout)["fan"]) == 2
