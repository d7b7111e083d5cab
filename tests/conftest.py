import os
from collections import defaultdict
from pathlib import Path

if "PYTEST_XDIST_WORKER" in os.environ:
    # Each worker has one core. NumPy's and SciPy's BLAS read this when they are first imported.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import pytest
from hypothesis import settings

import torchrisk as tr

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test with `quick_cases(n)` keeps n of its cases, evenly spread, and the rest are slow."""
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("quick_cases") and not item.get_closest_marker("slow"):
            cases[item.function].append(item)
    for some in cases.values():
        (count,) = some[0].get_closest_marker("quick_cases").args
        quick = {k * len(some) // count for k in range(count)}
        for k, item in enumerate(some):
            if k not in quick:
                item.add_marker(pytest.mark.slow)


@pytest.fixture
def real_data():
    """The folder of the S&P 500 prices, which may not be redistributed."""
    folder = Path(os.environ.get("TORCHRISK_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "sp500_prices.csv").exists():
        pytest.skip("needs sp500_prices.csv and funds_equilibrium.csv in $TORCHRISK_DATA")
    return folder


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, and gives its status, output and errors."""
    from torchrisk.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*args):
        try:
            status = main([str(arg) for arg in args])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("torchrisk.runs.job.Job._finish", lambda *args: None)


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tr.read_scenarios(tmp_path / "data", **options)

    return run
