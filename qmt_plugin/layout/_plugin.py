"""A layout stage that puts the measured qubits on good detectors, and none on a dead one.

Qiskit imports this module whenever anything is transpiled, so it must stay light.
"""

from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Measure
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Layout, PassManager, PassManagerConfig
from qiskit.transpiler.basepasses import AnalysisPass, TransformationPass
from qiskit.transpiler.passes import ApplyLayout
from qiskit.transpiler.preset_passmanagers.builtin_plugins import (
    DefaultLayoutPassManager,
    DefaultRoutingPassManager,
)
from qiskit.transpiler.preset_passmanagers.common import generate_embed_passmanager
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)

from qmt_plugin.base._errors import InputError
from qmt_plugin.layout._costs import BROKEN, Errors, Usage, cheapest_places, cost
from qmt_plugin.layout._final_steps import final_steps

# Steps of the subgraph search, by optimisation level.
_CALL_LIMITS = (300_000, 300_000, 3_000_000, 30_000_000)
_ASSUMED = "qmt_assumed_readout"


class ReadoutLayoutPlugin(PassManagerStagePlugin):  # type: ignore[misc]
    """The layout method ``"qmt_readout"``. It takes the errors from the target."""

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        """Return the layout stage."""
        config = pass_manager_config
        if config.target is None or not config.target.num_qubits:
            raise InputError(
                "The layout method 'qmt_readout' has no error rates to go by. Give "
                "target=calibrated_target(backend, model), without basis_gates or coupling_map."
            )
        errors = Errors.of(config.target)
        stage = PassManager([AssumeReadout()] if config.initial_layout is None else [])
        stage += placing_stage(config, 2 if optimization_level is None else optimization_level)
        stage.append(LeaveDeadDetectors(errors, may_swap=config.routing_method != "none"))
        stage.append(DropAssumedReadout())
        return stage


def placing_stage(config: PassManagerConfig, level: int) -> PassManager:
    """Return passes that lay out and route as Qiskit does, then move the result as a whole.

    Only routing tells on which qubits the measurements end, so the choice has to come after it.
    """
    errors, limit = Errors.of(config.target), _CALL_LIMITS[level]
    if config.coupling_map is None and config.initial_layout is None:
        return PassManager([Place(errors, limit, "layout")]) + generate_embed_passmanager(None)
    # Level 0 would keep the trivial layout, however many swaps that takes.
    stage = DefaultLayoutPassManager().pass_manager(config, level or 1)
    if config.coupling_map is not None and config.routing_method is None:
        # Looking it up would import every installed plugin, which can take seconds.
        stage += DefaultRoutingPassManager().pass_manager(config, level)
    elif config.coupling_map is not None:
        plugins = PassManagerStagePluginManager()
        stage += plugins.get_passmanager_stage("routing", config.routing_method, config, level)
    # Pairs that only the coupling map knows of have no errors, and would not be kept coupled.
    if config.initial_layout is None and errors.pairs:
        stage.append([Place(errors, limit, "post_layout"), ApplyLayout()])
    return stage


class AssumeReadout(TransformationPass):  # type: ignore[misc]
    """Measures every qubit of a circuit that ends in no measurement, as an estimator may."""

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the circuit with those measurements, in a register of their own."""
        circuit = dag_to_circuit(dag, copy_operations=False)
        if (
            not dag.num_qubits()
            or Usage().count(_split_tail(circuit)[1], range(dag.num_qubits())).readouts
        ):
            return dag
        register = self.property_set[_ASSUMED] = ClassicalRegister(dag.num_qubits(), _ASSUMED)
        dag.add_creg(register)
        for qubit, clbit in zip(dag.qubits, register, strict=True):
            dag.apply_operation_back(Measure(), [qubit], [clbit])
        return dag


class DropAssumedReadout(TransformationPass):  # type: ignore[misc]
    """Undoes ``AssumeReadout``."""

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the circuit without those measurements."""
        if (register := self.property_set.pop(_ASSUMED, None)) is not None:
            for node in dag.named_nodes("measure"):
                if node.cargs[0] in register:
                    dag.remove_op_node(node)
            dag.remove_clbits(*register)
        return dag


class Place(AnalysisPass):  # type: ignore[misc]
    """Writes the cheapest layout of a circuit that needs no routing into the property ``key``."""

    def __init__(self, errors: Errors, call_limit: int, key: str) -> None:
        super().__init__()
        self._errors, self._call_limit, self._key = errors, call_limit, key

    def run(self, dag: DAGCircuit) -> None:
        """Choose the layout."""
        width, size = dag.num_qubits(), len(self._errors.readout)
        if width > size:
            raise InputError(
                f"The circuit has {width} qubits, but the backend has {size}; use a larger one."
            )
        usage = Usage().count(dag_to_circuit(dag, copy_operations=False), range(width))
        places = cheapest_places(usage, width, self._errors, self._call_limit)
        layout = Layout(dict(zip(dag.qubits, places, strict=True)))
        for register in dag.qregs.values():
            layout.add_register(register)
        self.property_set[self._key] = layout


class LeaveDeadDetectors(TransformationPass):  # type: ignore[misc]
    """Swaps a qubit over to a working detector, where no layout could keep it off a dead one."""

    def __init__(self, errors: Errors, may_swap: bool) -> None:
        super().__init__()
        self._errors, self._may_swap = errors, may_swap

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the circuit with swaps before its final measurements, if it needs any."""
        try:
            return self._moved(dag)
        except InputError:
            # An estimator need not read every qubit, and refuses a dead one itself.
            if self.property_set[_ASSUMED] is None:
                raise
            return dag

    def _moved(self, dag: DAGCircuit) -> DAGCircuit:
        circuit, wires = dag_to_circuit(dag, copy_operations=False), range(dag.num_qubits())
        dead = set(np.flatnonzero(self._errors.readout >= BROKEN).tolist())
        stranded = dead & Usage().count(circuit, wires).readouts.keys()
        if not stranded:
            return dag
        body, tail = _split_tail(circuit)
        early = dead & Usage().count(body, wires).readouts.keys()
        if early or not self._may_swap:
            raise _no_detector(min(early or stranded))
        # The state that started on each qubit, as the swaps move them about.
        held, measured = list(wires), set(Usage().count(tail, wires).readouts)
        for start in sorted(stranded):
            path = self._way_out(start, [q for q in wires if q not in dead | measured])
            for first, second in _shuffle_along(path, measured):
                body.swap(first, second)
                held[first], held[second] = held[second], held[first]
            measured ^= {start, path[-1]}
        ends = np.argsort(held).tolist()
        routed = self.property_set["final_layout"] or Layout.from_qubit_list(dag.qubits)
        self.property_set["final_layout"] = Layout(
            {qubit: ends[place] for qubit, place in routed.get_virtual_bits().items()}
        )
        return circuit_to_dag(body.compose(tail, ends, tail.clbits))

    def _way_out(self, start: int, exits: Sequence[int]) -> list[int]:
        """Return the path to the detector for which swaps and readout together cost least."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        swaps = np.zeros((len(self._errors.readout),) * 2)
        for pair, error in self._errors.pairs.items():
            if error < BROKEN:
                # A zero would mean that there is no edge.
                swaps[pair] = 3 * cost(error) + 1e-9
        # Given a dense matrix, SciPy would take such small weights for zeros too.
        lengths, previous = dijkstra(csr_array(swaps), False, start, return_predecessors=True)
        totals = {q: lengths[q] + cost(self._errors.readout[q]) for q in exits}
        if not np.isfinite(list(totals.values())).any():
            raise _no_detector(start)
        path = [min(totals, key=totals.__getitem__)]
        while path[-1] != start:
            path.append(int(previous[path[-1]]))
        return path[::-1]


def _shuffle_along(path: Sequence[int], measured: Collection[int]) -> list[tuple[int, int]]:
    """Return swaps that move each measured state on a path to the place of the next, last first."""
    stops = [index for index, qubit in enumerate(path[:-1]) if qubit in measured]
    legs = list(pairwise([*stops, len(path) - 1]))
    return [swap for start, end in reversed(legs) for swap in pairwise(path[start : end + 1])]


def _split_tail(circuit: QuantumCircuit) -> tuple[QuantumCircuit, QuantumCircuit]:
    """Return a circuit without the measurements and waits that nothing depends on, and those."""
    body, tail = circuit.copy_empty_like(), QuantumCircuit(circuit.qubits, circuit.clbits)
    final = final_steps(circuit, lambda step: step.name in ("barrier", "delay", "measure"))
    for position, step in enumerate(circuit.data):
        (tail if position in final else body).append(step)
    return body, tail


def _no_detector(qubit: int) -> InputError:
    return InputError(
        f"The circuit would be measured on physical qubit {qubit}, whose detector is dead or not "
        "calibrated, and that measurement cannot be moved. Calibrate more qubits, measure fewer, "
        "or choose others with initial_layout."
    )
