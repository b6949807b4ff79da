import subprocess
import sys

import pytest

import qmt_plugin as qmt

WITHOUT = """
import copy, inspect, pydoc, sys

package, absent, extra, *names = sys.argv[1:]
sys.modules[absent] = None
import pytest
import qmt_plugin as qmt

module = getattr(qmt, package)
page = pydoc.render_doc(module, renderer=pydoc.plaintext)
members, starred = dict(inspect.getmembers(module)), {}
exec(f"from qmt_plugin.{package} import *", starred)
for name in module.__all__:
    assert name in page and name in members and name in starred and hasattr(module, name)
assert not hasattr(module, "no_such_name")
for name in names:
    assert f"qmt-plugin[{extra}]" in pydoc.render_doc(starred[name])
    copy.copy(starred[name]) | None
    for use in ("it()", "it(1, b=2)", "it.from_config", "class A(it): ...", "isinstance(1, it)"):
        with pytest.raises(qmt.MissingExtraError, match=rf'pip install "qmt-plugin\\[{extra}]"'):
            exec(use, {"it": starred[name]})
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
def test_names_can_be_listed_without_their_extra_but_not_used(arguments):
    run = subprocess.run([sys.executable, "-c", WITHOUT, *arguments.split()], capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


@pytest.mark.parametrize("module", [qmt, qmt.qibo, qmt.qiskit])
def test_lazy_names_are_listed_and_real(module):
    assert set(module.__all__) <= set(dir(module))
    assert all(getattr(module, name).__name__ for name in module.__all__)
    with pytest.raises(AttributeError, match="no_such_name"):
        _ = module.no_such_name
