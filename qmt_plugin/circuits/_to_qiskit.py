"""A table's rows as Qiskit circuits."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Bits, IntArray, RealArray
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._expansion import UnboundError, expanded
from qmt_plugin.circuits._instructions import STANDARD, reading, steps_within
from qmt_plugin.circuits._preparation import split_product
from qmt_plugin.circuits._pulses import FRAME_CHANGES, Purpose
from qmt_plugin.circuits._qiskit_layers import NativeLayer, NativePairs
from qmt_plugin.circuits._routing import positions, require_working_gates
from qmt_plugin.circuits._steering import DynamicCircuit
from qmt_plugin.circuits._table import LARGE_STATE, CircuitTable, StateRows
from qmt_plugin.circuits._translation import Translator
from qmt_plugin.operators._outcomes import distinct

# So many rows show how well a table's angles can be compressed.
_SAMPLED_ROWS = 100


@dataclass(frozen=True)
class Template:
    """One circuit for several rows of a job, which differ only in angles.

    Attributes:
        circuit: The angles that differ are its parameters.
        values: Those of its parameters, of shape ``(rows, parameters)``.
        places: Where each of those rows stands in the job.
    """

    circuit: QuantumCircuit
    values: RealArray
    places: IntArray

    def sendable(self) -> list["Template"]:
        """Return the template, or one for each row if it has no parameter to repeat it by."""
        if self.values.size:
            return [self]
        return [Template(self.circuit.copy(), self.values[:1], at) for at in self.places[:, None]]

    def repeatable(self) -> "Template":
        """Return the template with a parameter, if need be that of a frame change by zero."""
        if self.values.size or len(self.places) == 1:
            return self
        circuit = self.circuit.copy_empty_like()
        circuit.rz(Parameter("qmt_zero"), self.circuit.data[0].qubits[0])
        return Template(circuit.compose(self.circuit), np.zeros((len(self.places), 1)), self.places)

    def bound(self) -> Iterator[QuantumCircuit]:
        """Yield a new circuit for each row."""
        return (self.circuit.assign_parameters(values) for values in self.values)


class QiskitRows:
    """A table on its physical qubits, in a device's gates. Making it refuses what cannot run.

    Attributes:
        num_clbits: The clbits of the measurement, and after them those of a state.
        registers: The size of each of the measurement's registers.
    """

    def __init__(self, table: CircuitTable, device: Capabilities) -> None:
        for part in table.shared:
            if part.has_qibo_noise:
                raise InputError(
                    f"{part.noun} holds Qibo noise (a channel, or p0 or p1), which Qiskit would "
                    "drop. Run it on a Qibo simulator, or remove it and give Aer a noise model."
                )
        self._table, self._device, self.returns_points = table, device, table.returns_points
        self._translator = Translator(device, table.qubits, positions(table.qubits, device))
        measurement, rows = table.expanded(device).measurement, table.preparations
        if device.unitary:
            for part in replace(table, measurement=measurement).shared:
                part.require_unitary(device.name)
        require_working_gates(measurement.body, table.qubits, device)
        self.registers = measurement.registers
        self._blank = QuantumCircuit(*measurement.body.qregs, *measurement.body.cregs)
        if isinstance(rows, StateRows):
            for register in rows.state.body.cregs:
                self._blank.add_register(register)
        self.num_clbits = self._blank.num_clbits
        readout = self._blank.copy()
        for clbit, qubit in measurement.readout.items():
            readout.append(reading(measurement.instruction), [qubit], [clbit])
        if measurement.instruction != "measure":
            readout = expanded(readout, device)
        self._readout = self._translator.translate(readout)
        self._body = self._translated(measurement.body)

        # Each row begins with one of these circuits, and with rotations to its product probes.
        self._openings: list[QuantumCircuit] = []
        self._opening_of = np.zeros(len(table), dtype=np.int64)
        self._directions = np.zeros((len(table), 0, 2))
        if isinstance(rows, StateRows):
            self._compile_state(rows)
            if rows.twirls is not None:
                self._twirl_readings(rows.twirls)
        elif isinstance(rows, list):
            self._compile_entangled(rows)
        else:
            self._openings, self._directions = [self._translated(self._blank)], rows
        probed = measurement.inputs[: self._directions.shape[1]]
        layers: list[tuple[Any, Purpose]] = [(probed, "probe")]
        layers += [(layer.qubits, layer.purpose) for layer in table.rotations]
        self._layers = [
            NativeLayer(f"qmt_angle{k}", *layer, table, self._translator, device.unusable)
            for k, layer in enumerate(layers)
        ]
        self._require_rotations()
        self._pairs = table.pair_gates and NativePairs(table, self._translator, device)

    def __len__(self) -> int:
        return len(self._table)

    def most(self, size: Callable[[QuantumCircuit], float]) -> float:
        """Return the largest sum of some size over the parts of a row, without its rotations."""
        parts = self._body, self._readout, *([self._pairs.fullest] if self._pairs else ())
        return max(map(size, self._openings)) + sum(map(size, parts))

    @property
    def is_large(self) -> bool:
        """Whether its rows share a state so large that copies of it are worth sparing."""
        is_state = isinstance(self._table.preparations, StateRows)
        return is_state and max(map(len, self._openings)) >= LARGE_STATE

    def outlines(self) -> Iterator[QuantumCircuit]:
        """Yield each different row without its rotations. The measurement's clbits come first."""
        return (opening.compose(self._body).compose(self._readout) for opening in self._openings)

    def largest_templates(self) -> list[Template]:
        """Return the longest template for each set of instructions that a row can begin with."""
        lengths = np.array([len(opening) for opening in self._openings])[self._opening_of]
        names = [frozenset(opening.count_ops()) for opening in self._openings]
        order = np.argsort(lengths + self._shapes[1], kind="stable")
        rows = dict(zip(map(names.__getitem__, self._opening_of[order]), order, strict=True))
        return [self.templates(np.array([row, row]))[0] for row in rows.values()]

    def bytes_per_row(self) -> float:
        """Return about the most that a row's parameter values take, once they are compressed."""
        if self._table.qubitwise:
            return 0.0
        # Fixed, so that the size is a function of the table.
        rows = np.random.default_rng(0).permutation(len(self))[:_SAMPLED_ROWS]
        packed = zlib.compress(np.hstack(self._chosen(rows)[1]).tobytes())
        return len(packed) / len(rows) + 8 * max(part.num_parameters for part in self._openings)

    def template_numbers(self, rows: IntArray, *, repeats: bool = False) -> IntArray:
        """Return the same number for rows that ``templates`` would put into one circuit."""
        numbers, angles = (column[rows] for column in self._shapes)
        has_values = repeats or any(opening.num_parameters for opening in self._openings)
        shares = ((angles > 0) | has_values) & (not self._table.qubitwise)
        return distinct(np.where(shares, numbers, -1 - np.arange(len(rows)))[:, None])[1]

    @cached_property
    def _shapes(self) -> tuple[IntArray, IntArray]:
        """For each row, a number that stands for its gates, and how many angles its layers take."""
        kinds: list[Any] = [self._layers[0].choose(self._directions)[0]]
        for layer, rotations in zip(self._layers[1:], self._table.rotations, strict=True):
            options = layer.choose(rotations.directions.swapaxes(0, 1))[0].astype(np.uint8)
            kinds.append(options[rotations.choices, np.arange(len(rotations.qubits))])
        numbers = (
            numbers[:, None].view(np.uint8) for numbers in (self._opening_of, self._pairing_of)
        )
        keys = np.hstack([*numbers, *kinds], dtype=np.uint8, casting="unsafe")
        return distinct(keys)[1], np.sum(
            [*map(NativeLayer.num_angles, self._layers, kinds)], axis=0
        )

    @cached_property
    def _pairing_of(self) -> IntArray:
        """For each row, a number that stands for its two-qubit gates."""
        gates = self._table.pair_gates
        if gates is None or not gates.pairs:
            return np.zeros(len(self), dtype=np.int64)
        return distinct(gates.choices)[1]

    def circuits(self, rows: IntArray) -> list[QuantumCircuit]:
        """Return a new circuit without parameters for each row."""
        templates = self._templates(rows, in_order=False)
        circuits = [circuit for template in templates for circuit in template.bound()]
        return named([circuits[at] for at in job_order(templates)])

    def templates(
        self, rows: IntArray, *, in_order: bool = False, repeats: bool = False
    ) -> list[Template]:
        """Return the rows in as few circuits as the device can be left to bind.

        Args:
            rows: Those of one job.
            in_order: Whether only rows that follow each other may share a circuit.
            repeats: Whether rows without any angle share a circuit too.
        """
        if self._device.bindable and not self._table.qubitwise:
            templates = self._templates(rows, in_order)
            if all(self._is_bindable(template.circuit) for template in templates):
                if repeats and self._device.has("rz"):
                    return [template.repeatable() for template in templates]
                return [part for template in templates for part in template.sendable()]
        return [
            Template(circuit, np.zeros((1, 0)), np.array([place]))
            for place, circuit in enumerate(self.circuits(rows))
        ]

    def _chosen(self, rows: IntArray) -> tuple[tuple[IntArray, ...], tuple[RealArray, ...]]:
        """Return each layer's gates and angles in these rows."""
        layers = self._table.rotations
        directions = [self._directions[rows], *(layer.of_rows(rows) for layer in layers)]
        kinds, angles = zip(*map(NativeLayer.choose, self._layers, directions), strict=True)
        return kinds, angles

    def _templates(self, rows: IntArray, in_order: bool) -> list[Template]:
        table, (kinds, angles) = self._table, self._chosen(rows)
        parameters = [parameter for layer in self._layers for parameter in layer.parameters]
        values = list(angles)
        if isinstance(table.preparations, StateRows):
            parameters += table.preparations.state.parameters
            values.append(table.preparations.values[table.preparations.variants[rows]])
        column = {parameter: place for place, parameter in enumerate(parameters)}
        numbers = np.hstack(values)

        # Only numbers can be translated into a discrete set of gates.
        foreign = np.any([*map(NativeLayer.falls_back, self._layers, kinds)], axis=0)
        alone = np.where(foreign & (table.style != "u"), rows, -1)
        keys = np.column_stack([self._opening_of[rows], self._pairing_of[rows], alone, *kinds])
        groups = distinct(keys)[1]
        if in_order:
            groups = np.cumsum(np.diff(groups, prepend=groups[0]) != 0)
        order = np.argsort(groups, kind="stable")
        templates = []
        for places in np.split(order, np.cumsum(np.bincount(groups))[:-1]):
            first = places[0]
            varies = (len(places) > 1 and alone[first] < 0) or table.style == "u"
            layer_angles = [
                layer.parameters if varies else of[first].tolist()
                for layer, of in zip(self._layers, angles, strict=True)
            ]
            circuit = self._assembled(rows[first], [of[first] for of in kinds], layer_angles)
            columns = [column[parameter] for parameter in circuit.parameters]
            templates.append(Template(circuit, numbers[places][:, columns], places))
        return templates

    def _assembled(self, row: int, kinds: list[IntArray], angles: list[Any]) -> QuantumCircuit:
        circuit, wires = self._readout.copy_empty_like(), self._translator.positions
        probes, *layers = zip(self._layers, kinds, angles, strict=True)

        def add_layers(at_start: bool) -> None:
            for rotations, (layer, own_kinds, own_angles) in zip(
                self._table.rotations, layers, strict=True
            ):
                if rotations.at_start == at_start:
                    size = len(circuit.data)
                    layer.add_to(circuit, own_kinds, own_angles)
                    # A transpiler would merge a string of pulses.
                    if rotations.purpose == "pulse" and len(circuit.data) > size:
                        circuit.barrier(wires)

        add_layers(at_start=True)
        circuit.compose(self._openings[self._opening_of[row]], inplace=True, copy=False)
        probes[0].add_to(circuit, probes[1], probes[2])
        # Without barriers, a transpiler merges the probe into the measurement, and deletes diagonal
        # gates before the readout, together with their noise.
        circuit.barrier(wires)
        circuit.compose(self._body, inplace=True, copy=False)
        add_layers(at_start=False)
        if self._body.data or not all(layer.at_start for layer in self._table.rotations):
            circuit.barrier(wires)
        if self._pairs and self._pairs.add_to(circuit, row):
            circuit.barrier(wires)
        circuit.compose(self._readout, inplace=True, copy=False)
        # It shows in no shot, and Aer would work it out for every row.
        circuit.global_phase = 0
        return circuit

    def _translated(self, part: QuantumCircuit, qubits: Any = None, **how: bool) -> QuantumCircuit:
        """Return a part of the circuits on the physical qubits, with all of their clbits."""
        if not part.data:
            return self._readout.copy_empty_like()
        whole = self._blank.compose(part, qubits or range(part.num_qubits), part.clbits)
        whole.global_phase = 0
        return self._translator.translate(whole, **how)

    def _compile_state(self, rows: StateRows) -> None:
        """Leave the state's parameters open if that is safe, and else bind each set of values."""
        body = rows.state.body
        waits_for_values = any(
            s.name == "delay" and s.is_parameterized() for s in steps_within(body)
        )
        if len(rows.values) > 1 and not waits_for_values:
            with suppress(UnboundError):
                self._openings = [self._state_opening(body)]
                if self._is_bindable(self._openings[0]):
                    return
        self._openings = [
            self._state_opening(rows.variant(k).body) for k in range(len(rows.values))
        ]
        self._opening_of = rows.variants

    def _twirl_readings(self, twirls: Bits) -> None:
        """Edit the compiled state for each twirl, which is far faster than to compile each."""
        wires = self._translator.positions
        plain = [DynamicCircuit(opening, wires) for opening in self._openings]

        @cache
        def pulses(name: str, wire: int) -> list[Any]:
            # A flip is two quarter turns, as in the calibration.
            gates = [STANDARD["sx"]] * 2 if name == "x" else [STANDARD["rz"].base_class(np.pi)]
            circuit = self._blank.copy_empty_like()
            for gate in gates:
                circuit.append(gate, [wires.index(wire)])
            return list(self._translator.translate(circuit).data)

        first, kinds = distinct(np.column_stack([self._opening_of, twirls]))
        self._openings = [plain[self._opening_of[at]].twirled(twirls[at], pulses) for at in first]
        self._opening_of = kinds

    def _state_opening(self, body: QuantumCircuit) -> QuantumCircuit:
        # A tilted detector must meet a state in the frame in which it met the probes.
        opening = self._translated(body)
        cancels = self._device.virtual_z and self._table.style != "u"
        return _without_net_phase(opening) if cancels else opening

    def _compile_entangled(self, preparations: list[QuantumCircuit]) -> None:
        inputs = self._table.measurement.inputs
        self._opening_of = np.arange(len(preparations))
        native = self._device.target is not None and self._table.style != "u"
        if native:
            directions, preparations = map(
                list, zip(*map(split_product, preparations), strict=True)
            )
            self._directions = np.array(directions)
        for preparation in preparations:
            bridged = self._translator.bridged(preparation, inputs)
            opening = self._translated(bridged, inputs, merge=native)
            self._openings.append(_without_net_phase(opening) if native else opening)

    def _require_rotations(self) -> None:
        """Refuse now, and not in a later job, a rotation that the device cannot do."""
        options = [
            self._directions,
            *(layer.directions.swapaxes(0, 1) for layer in self._table.rotations),
        ]
        for layer, directions in zip(self._layers, options, strict=True):
            kinds, angles = layer.choose(directions)
            for row in np.flatnonzero(layer.falls_back(kinds))[:1]:
                layer.add_to(self._readout.copy_empty_like(), kinds[row], angles[row].tolist())

    def _is_bindable(self, circuit: QuantumCircuit) -> bool:
        steps = (step for step in circuit.data if step.is_parameterized())
        return all(s.is_standard_gate() and s.name in self._device.bindable for s in steps)


def job_order(templates: list[Template]) -> IntArray:
    """Return where each row of a job stands among the results of its templates."""
    return np.argsort(np.concatenate([template.places for template in templates]))


def named(circuits: list[QuantumCircuit]) -> list[QuantumCircuit]:
    """Name a job's circuits by their places."""
    for place, circuit in enumerate(circuits):
        circuit.name = circuit_name(place)
    return circuits


def circuit_name(place: int) -> str:
    """Return the name by which the result of a job's circuit is recognised."""
    return f"probe_{place}"


def _without_net_phase(preparation: QuantumCircuit) -> QuantumCircuit:
    """Cancel each qubit's frame changes at the start, where it is in ``|0>`` and feels none."""
    totals: dict[tuple[str, Any], Any] = {}
    for step in preparation.data:
        if step.name in FRAME_CHANGES:
            key = step.name, step.qubits[0]
            totals[key] = totals.get(key, 0.0) + step.params[0]
    circuit = preparation.copy_empty_like()
    for (name, qubit), total in totals.items():
        circuit.append(STANDARD[name].base_class(-total), [qubit])
    return circuit.compose(preparation)
