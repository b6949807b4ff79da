import gc
import os
import signal
import sys
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Test workers already fill the cores, and Aer's and Qiskit's threads would compete for them.
for variable in ("OMP_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

NO_QIBO = "Qibo does not install on Python 3.14 or later"
# Without Qibo, the folder tests/qibo would be imported in its place.
if getattr(find_spec("qibo"), "origin", None) is None:
    sys.modules["qibo"] = None


def _skip_without_qibo(report, error, path):
    """Make a failed import of Qibo a skip, but only where it cannot be installed."""
    while error is not None and sys.version_info >= (3, 14):
        missing = error.name or "" if isinstance(error, ModuleNotFoundError) else ""
        # NetworkX comes with Qibo, whose passes take its graphs.
        if missing.partition(".")[0] in ("qibo", "qibolab", "networkx"):
            report.outcome, report.longrepr = "skipped", (str(path), 1, f"Skipped: {NO_QIBO}")
            break
        error = error.__cause__ or error.__context__
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    failure = report.call.excinfo if report.failed else None
    return _skip_without_qibo(report, failure and failure.value, collector.path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    return _skip_without_qibo(report, call.excinfo and call.excinfo.value, item.path)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked ``slow(cases=n)``, leave all but n evenly spread cases to ``exhaustive``."""
    for _, group in groupby(items, lambda item: (item.path, item.originalname)):
        cases = list(group)
        slow = cases[0].get_closest_marker("slow")
        if count := slow and slow.kwargs.get("cases"):
            kept = {-1 - number * (len(cases) - 1) // max(count - 1, 1) for number in range(count)}
            for place in set(range(-len(cases), 0)) - kept:
                cases[place].add_marker("exhaustive")


def pytest_collection_finish():
    # Every full collection would walk through all the SDKs' objects.
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread_per_worker():
    # Test workers already fill the cores, and BLAS threads that compete for them spin.
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(autouse=True)
def _default_signal_handlers():
    # A Qibolab platform takes over SIGTERM, after which a pool cannot stop its forked workers.
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture(autouse=True)
def _no_figures_left_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def device_data():
    """Counts from real devices. Their licences keep them out of this repository."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real device data are not in ../shared/data")
    return folder
