"""Public signatures say what they take, and a type's name has one meaning."""

import ast
import dataclasses
import functools
import inspect
import re
import subprocess
import sys
import types
import typing
from collections import defaultdict
from pathlib import Path

import networkx
import pandas as pd
import pytest
import qibo
from qibo.hamiltonians import TFIM
from qiskit import QuantumCircuit, quantum_info
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator

import qmt_plugin as qmt
from qmt_plugin.base import _types
from qmt_plugin.duals import _families
from qmt_plugin.estimation.drawn import _estimator as _estimation
from qmt_plugin.operators import _distances
from qmt_plugin.readout._model import ProbeCounts
from qmt_plugin.tomography import _adaptive, _estimators, _result

PACKAGE = Path(qmt.__file__).parent
UNTYPED = {
    "Experiment.cost: options": "those of the experiment's own run",
    "Experiment.submit: options": "as cost",
    "load: return": "the file decides",
    "save: obj": "any result or plain value, nested at will",
    "Interval.__init__: value": "a number or an array, as the user's function decides",
    "Interval.__init__: low": "as value",
    "Interval.__init__: high": "as value",
    "pass_manager: options": "they go to Qiskit",
    "MeasurementTomographyExperiment.run: run_options": "they go to the backend",
}
OPTIONS = {
    *("bit_order", "bound", "clusters", "distance", "duals", "estimate", "family", "kind"),
    *("method", "quantity", "sampling", "sdk", "smoothing", "solid"),
}


def methods(cls):
    for base in cls.__mro__:
        if base.__module__.startswith("qmt_plugin"):
            for name, member in vars(base).items():
                if isinstance(member, property):
                    member = member.fget
                elif isinstance(member, functools.cached_property):
                    member = member.func
                member = getattr(member, "__func__", member)
                is_public = name in ("__init__", "__call__") or not name.startswith("_")
                if is_public and inspect.isfunction(member):
                    yield member


def public_callables():
    found = []
    for module in (qmt, qmt.duals, qmt.povms, qmt.probes, qmt.qibo, qmt.qiskit):
        for value in (getattr(module, name) for name in module.__all__):
            if inspect.isclass(value):
                found += methods(value)
            elif inspect.isfunction(value):
                found.append(value)
    return [pytest.param(one, id=one.__qualname__) for one in dict.fromkeys(found)]


def alternatives(hint):
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    return set(typing.get_args(hint)) if is_union else {hint}


@pytest.mark.parametrize("function", public_callables())
def test_a_public_signature_has_real_types(function):
    for variant in (function, *typing.get_overloads(function)):
        hints = typing.get_type_hints(variant, localns={"pd": pd})
        for name in {*inspect.signature(variant).parameters, "return"} - {"self", "cls"}:
            kinds = alternatives(hints[name])
            is_vague = bool(kinds & {object, typing.Any})
            assert is_vague == (f"{function.__qualname__}: {name}" in UNTYPED), name
            # NumPy's ArrayLike includes str.
            is_text = str in kinds and bytes not in kinds
            assert not (name in OPTIONS and is_text), f"{name} needs a Literal"
            if typing.get_origin(hints[name]) is typing.Literal and name != "return":
                default = inspect.signature(variant).parameters[name].default
                assert default in (inspect.Parameter.empty, *typing.get_args(hints[name]))


def test_the_fields_of_public_classes_can_be_resolved():
    for module in (qmt, qmt.duals, qmt.probes):
        for value in (getattr(module, name) for name in module.__all__):
            assert not dataclasses.is_dataclass(value) or typing.get_type_hints(value)


def type_names(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    yield from (node.name for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            target = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            if re.fullmatch(r"_?[A-Z]\w*[a-z]\w*", target):
                yield target


def test_no_class_or_alias_is_defined_twice():
    places = defaultdict(list)
    for path in sorted(PACKAGE.rglob("*.py")):
        for name in type_names(path):
            places[name].append(path.relative_to(PACKAGE).as_posix())
    assert [place.split("/")[0] for place in places.pop("AxisCorrection")] == ["qibo", "qiskit"]
    twice = {name: found for name, found in places.items() if len(found) > 1}
    assert not twice


@pytest.mark.parametrize(
    ("literal", "choices"),
    [
        (_estimators.Method, _estimators.METHODS),
        (_adaptive.Family, _adaptive.FAMILIES),
        (_estimation.Duals, (*_estimation.FITTED_DUALS, *_estimation.FIXED_DUALS)),
        (_families.MeasurementFamily, _families.FAMILIES),
        (_distances.Distance, _distances.NORMS),
        (_result.LinearQuantity, _result._LINEAR),
    ],
)
def test_a_literal_lists_the_choices_that_work(literal, choices):
    assert typing.get_args(literal) == tuple(choices)


def test_the_protocols_describe_the_real_objects():
    circuit, backend = QuantumCircuit(1), qibo.construct_backend("numpy")
    circuit.measure_all()
    pub = StatevectorSampler().run([circuit], shots=1).result()[0]
    wires = qibo.Circuit(1)
    wires.add(qibo.gates.M(0))
    operators = [quantum_info.SparsePauliOp("Z"), quantum_info.Pauli("Z")]
    operators += [quantum_info.SparseObservable("Z"), quantum_info.Operator.from_label("Z")]
    examples = {
        _types.QiskitCircuit: [circuit],
        _types.QiboCircuit: [wires],
        _types.QiskitBackend: [AerSimulator(), StatevectorSampler()],
        _types.QiboBackend: [backend],
        _types.QiskitOperator: operators,
        _types.QiboHamiltonian: [TFIM(2, dense=dense, backend=backend) for dense in (True, False)],
        _types.QiskitBitArray: [pub.data.meas],
        _types.QiskitPubResult: [pub],
        _types.QiboResult: [backend.execute_circuit(wires)],
        _types.Connectivity: [networkx.Graph()],
        ProbeCounts: [qmt.TomographyData(qmt.probes.pauli(1), [[1, 1]] * 6)],
    }
    for protocol, objects in examples.items():
        for name in (name for name in vars(protocol) if not name.startswith("_")):
            assert all(hasattr(one, name) for one in objects), (protocol, name)


USER_CODE = """
from typing import assert_type

import numpy as np
from numpy.typing import NDArray

import qmt_plugin as qmt

Array = NDArray[np.complex128]


def use(shadow: qmt.Shadow, data: qmt.TomographyData, povm: qmt.POVM) -> None:
    counts = {"0": 1}
    assert_type(shadow.estimate("ZZ"), qmt.Estimate)
    assert_type(shadow.estimate({"ZZ": 0.5}, "canonical"), qmt.Estimate)
    assert_type(shadow.estimate([[1, 0], [0, -1]]), qmt.Estimate)
    assert_type(shadow.estimate(povm.assignment_matrix()).value, float)
    assert_type(shadow.estimate(["ZZ", {"XX": 1}]), list[qmt.Estimate])
    povms = {(0,): povm}
    model = qmt.ReadoutModel(povms)
    assert_type(model.expectation_value(counts, "Z", [0]), qmt.Estimate)
    assert_type(model.expectation_value({"0": 1}, ["Z"], [0]), list[qmt.Estimate])
    assert_type(model.expectation_value(counts, "Z", {0: 4}), qmt.Estimate)
    assert_type(model.expectation_value([counts], "Z", [{0: 4}]), list[qmt.Estimate])
    assert_type(model.expectation_value([counts], ["Z"], [0]), list[list[qmt.Estimate]])
    assert_type(model.quasi_probabilities(counts, [0]), qmt.QuasiProbabilities)
    assert_type(model.quasi_probabilities([counts], [[0]]), list[qmt.QuasiProbabilities])
    matrices = {0: np.eye(2)}
    qmt.ReadoutModel.from_assignment(matrices, shots={0: 100})
    qmt.ReadoutModel.from_assignment({0: [[1, 0], [0, 1]], (1, 2): np.eye(4)}, shots=100)
    qmt.ReadoutModel.from_counts(data, clusters="auto")
    qmt.ReadoutModel.from_counts({"0": counts})
    assert_type(qmt.duals.canonical(povm), Array)
    assert_type(qmt.duals.canonical([povm, povm]), dict[tuple[int, ...], Array])
    qmt.reconstruct(data, "mel")  # type: ignore[arg-type]
"""


@pytest.mark.slow
def test_a_type_checker_follows_the_arguments(tmp_path):
    (script := tmp_path / "user.py").write_text(USER_CODE, encoding="utf-8")
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    run = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
