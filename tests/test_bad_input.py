"""Every argument of every public entry point is spoilt in turn."""

import numpy as np
import pytest
from entry_points import calls

import qmt_plugin as qmt

# Records that the library fills in, and functions of files, which tests/io spoils.
ELSEWHERE = {
    *("CoherentFit", "CompressiveResult", "Estimate", "Interval", "OptimizedMeasurement"),
    *("PhotonCounterResult", "ReadoutDrift", "TomographyResult", "bell"),
    *("InstrumentResult", "InstrumentTomographyResult", "ResultTable", "qibocal_protocols"),
    *("load", "read_calibration", "read_counts", "read_shadow", "report", "save", "write_counts"),
}
QUBIT_LISTS = ("physical_qubits", "qubits", "measured")


def spoilt(label, name, good):
    """Yield values for an argument, and whether each must be refused. The rest must not crash."""
    yield from [(np.nan, True), (object(), True), (np.zeros((3, 5, 7, 1, 2)), True)]
    yield from [(value, False) for value in (None, -1, 2.5, [], {}, [[1, 2], [3]], np.array(1))]
    yield "nonsense", not (name == "backend" and isinstance(good, str))
    yield 0, name in ("shots", "total_shots", "calibration_shots", "settings", "samples")
    if name in QUBIT_LISTS:
        yield from [([0, -1], True), ([0, 0.5], True)]
        # A circuit may read one qubit into two clbits.
        yield [0, 0], not (name == "qubits" and "ReadoutModel" in label)
        yield [0, 7], name != "physical_qubits"
    if isinstance(good, np.ndarray | list) and np.asarray(good, dtype=object).size:
        if isinstance(np.asarray(good, dtype=object).flat[0], int | float | complex):
            holed = np.array(good) + 0.0
            holed.flat[0] = np.nan
            yield holed, True
        yield [object()] * len(good), False
    if isinstance(good, dict):
        yield dict.fromkeys(good, np.nan), True
        yield {np.nan: next(iter(good.values()))}, True


@pytest.mark.filterwarnings("ignore")
def test_bad_input_gets_a_clear_error():
    faults = []
    for label, (function, arguments) in calls().items():
        try:
            function(**arguments)
        except Exception as error:
            faults.append(f"{label} refuses its sound call with {error!r}")
            continue
        for name, good in arguments.items():
            for value, must_refuse in spoilt(label, name, good):
                fault = "was accepted" if must_refuse else None
                try:
                    function(**arguments | {name: value})
                except qmt.QMTError:
                    fault = None
                except Exception as error:
                    fault = f"raised {error!r:.80}"
                if fault:
                    faults.append(f"{label}({name}={' '.join(repr(value).split()):.20}) {fault}")
    assert not faults, "\n".join(faults)


def test_the_table_covers_every_export():
    covered = {function for function, _ in calls().values()}
    for module in (qmt, qmt.povms, qmt.probes, qmt.duals, qmt.qiskit, qmt.qibo):
        for name in set(module.__all__) - ELSEWHERE:
            export = getattr(module, name)
            if callable(export) and not name.endswith(("Error", "Warning")):
                assert export in covered, name
