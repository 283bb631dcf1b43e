import os
import shlex

# Each of pytest-xdist's workers has one core. This must be said before numpy loads.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from moire_relax import CarrKaxiras, Heterostrain, MoireGeometry, relax
from moire_relax.cli.main import main

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def strained():
    """The paper's Fig. 1(b)."""
    return relax(CarrKaxiras(), MoireGeometry(1.05, Heterostrain(0.005, -0.004, 15)))


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    # With the clock stopped, a slow machine prints no lines of progress that a fast one lacks.
    monkeypatch.setattr("moire_relax.cli.printing.monotonic", lambda: 0.0)

    def run(line, status=0):
        outcome = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert outcome.exit_code == status, outcome.output
        return outcome

    return run
