import subprocess
import sys

import pytest

import qmt_plugin as qmt

WITHOUT = """
import inspect, pydoc, sys

package, absent, extra, *names = sys.argv[1:]
sys.modules[absent] = None
import pytest
import qmt_plugin as qmt

module = getattr(qmt, package)
page = pydoc.render_doc(module, renderer=pydoc.plaintext)
members = dict(inspect.getmembers(module))
for name in module.__all__:
    assert (name in members) == (name not in names)
    assert name in page or name in names
assert not hasattr(module, "no_such_name")
for name in names:
    with pytest.raises(qmt.MissingExtraError, match=rf'pip install "qmt-plugin\\[{extra}]"'):
        getattr(module, name)
"""


@pytest.mark.parametrize(
    "arguments",
    [
        "qibo qibo qibo AxisCorrection ReadoutPlacer measured_qubits",
        "qiskit qiskit_experiments experiments MeasurementTomographyExperiment measurement_basis "
        "readout_mitigator",
    ],
    ids=["qibo", "experiments"],
)
def test_help_works_without_an_extra_whose_names_say_how_to_install_it(arguments):
    run = subprocess.run([sys.executable, "-c", WITHOUT, *arguments.split()], capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


@pytest.mark.parametrize("module", [qmt, qmt.qibo, qmt.qiskit])
def test_lazy_names_are_listed_and_real(module):
    assert set(module.__all__) <= set(dir(module))
    assert all(getattr(module, name).__name__ for name in module.__all__)
    with pytest.raises(AttributeError, match="no_such_name"):
        _ = module.no_such_name
