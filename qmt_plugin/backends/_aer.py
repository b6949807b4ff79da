"""Aer's simulator."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.transpiler import Target

from qmt_plugin.backends._aer_cz import cz_errors
from qmt_plugin.backends._aer_dense import (
    DenseAerRunner,
    ProductAerRunner,
    suits_one_state,
    suits_product,
)
from qmt_plugin.backends._aer_slices import SlicedRunner, has_dense_method, suits_slices
from qmt_plugin.backends._collapse import FinalGates, Mixture
from qmt_plugin.backends._provider import experiments_of
from qmt_plugin.backends._qiskit import BINDABLE, BINDABLE_PAIRS, BackendRunner, QiskitDevice
from qmt_plugin.base._errors import warn
from qmt_plugin.base._types import Bits, Group, IntArray, Qubit, RealArray
from qmt_plugin.circuits._capabilities import Capabilities
from qmt_plugin.circuits._instructions import operation_names
from qmt_plugin.circuits._table import CircuitTable, StateRows
from qmt_plugin.circuits._to_qiskit import QiskitRows, job_order
from qmt_plugin.circuits._translation import Translator
from qmt_plugin.jobs._journal import journal
from qmt_plugin.jobs._runner import Job, Runner, require_all

# From here on, Aer's threads do better to share the circuits than to start anew inside each one,
# and it pays to sort a job's rows by their gates.
_MANY_CIRCUITS = 64


class AerDevice(QiskitDevice):
    """An ``AerSimulator``, plain or made from a device."""

    @cached_property
    def capabilities(self) -> Capabilities:
        found, target = super().capabilities, self.backend.target
        gates = {name for name in target if isinstance(target.operation_from_name(name), Gate)}
        # Aer refuses a gate that its noise model does not list, even if its target has it.
        refused = gates - set(self.backend.configuration().basis_gates)
        found = replace(found, unusable=found.unusable | refused)
        everywhere = set(target) - {"measure", "delay"}
        if all(target.qargs_for_operation_name(name) is None for name in everywhere):
            # A plain simulator has any qubit that its noise model names. Its target's width only
            # says how many fit in memory at once.
            coupling = target.build_coupling_map()
            is_ideal = self.has_stock_run and self._noise is None
            found = replace(
                found,
                target=_coupled(target, coupling) if coupling else target,
                qubits=tuple(range(coupling.size() if coupling else 0)),
                faulty=frozenset(),
                owner=None,
                bindable=BINDABLE | BINDABLE_PAIRS,
                ignored_delays=frozenset({"expr"} if is_ideal else ()),
                initializes=self._has_exact_gates and found.has("initialize"),
            )
        # A user's noise pass reads the gates before Aer binds them.
        return replace(found, bindable=frozenset()) if self._has_own_passes else found

    @property
    def hardware(self) -> str:
        """The same for every method of simulation: only the noise tells two simulators apart."""
        return "aer_simulator"

    @property
    def is_exact(self) -> bool:
        return self.has_stock_run and self._noise is None and self.capabilities.owner is None

    @property
    def _noise(self) -> Any:
        return self.backend.options.noise_model

    @property
    def _has_exact_gates(self) -> bool:
        """Whether its noise, if it has any, is in the readout alone."""
        kinds = ("_default_quantum_errors", "_local_quantum_errors", "_custom_noise_passes")
        return self._noise is None or not any(getattr(self._noise, kind) for kind in kinds)

    @property
    def _has_own_passes(self) -> bool:
        passes = getattr(self._noise, "_custom_noise_passes", ())
        return any(type(noise_pass).__name__ != "RelaxationNoisePass" for noise_pass in passes)

    def has_kraus_noise(self, circuits: Sequence[Any], overrides: Mapping[str, Any]) -> bool:
        if overrides.get("method", self.backend.options.method) != "automatic":
            return False
        if (model := overrides.get("noise_model", self._noise)) is not None:
            tables = (model._default_quantum_errors, *model._local_quantum_errors.values())
            terms = (term for table in tables for error in table.values() for term in _terms(error))
            if model._custom_noise_passes or any("kraus" in term.count_ops() for term in terms):
                return True
        return any("quantum_channel" in operation_names(circuit) for circuit in circuits)

    def runner(self, table: CircuitTable) -> Runner[Any]:
        # A checkpoint of an earlier release has Aer's own jobs.
        is_plain = self.has_stock_run and self._has_exact_gates and not self.capabilities.qubits
        is_plain = is_plain or (journal().revision > 3 and self._errs_only_at_the_end(table))
        read = [table.qubits[qubit] for qubit in table.measurement.readout.values()]

        def shortcut(kind: Any) -> Runner[Any]:
            errors = self._cz_errors
            final = FinalGates(
                table, errors and (lambda pair: errors(*(table.qubits[k] for k in pair)))
            )
            return kind(self, table, final, np.array([*map(self._flips, read)]))

        if is_plain and journal().revision > 3 and suits_product(table):
            return shortcut(ProductAerRunner)
        is_local = "barrier" not in getattr(self._noise, "noise_instructions", ())
        if is_local and not self._has_own_passes and suits_slices(self, table):
            return SlicedRunner(self, table)
        if (
            is_plain
            and has_dense_method(self)
            and journal().revision > 1
            and suits_one_state(table)
        ):
            return shortcut(DenseAerRunner)
        return AerRunner(self, table)

    def _errs_only_at_the_end(self, table: CircuitTable) -> bool:
        """Tell whether no gate has noise but a CZ after the state, and that of random unitaries."""
        found = self.capabilities
        if not self.has_stock_run or found.owner is not None or not self._cz_errors:
            return False
        if self._has_exact_gates:
            return True
        # Any other gate might be translated into a CZ.
        names = set().union(*(operation_names(part.body) for part in table.shared))
        if isinstance(rows := table.preparations, StateRows) and "cz" not in names:
            wires = range(rows.state.body.num_qubits)
            translator = Translator(replace(found, qubits=()), tuple(wires), wires)
            names = operation_names(translator.translate(rows.variant(0).body))
        return found.has("cz") and "cz" not in names

    @cached_property
    def _cz_errors(self) -> Callable[[Qubit, Qubit], Mixture] | None:
        return cz_errors(self._noise)

    def readout_error(self, qubit: Qubit, instruction: str) -> float | None:
        return float(self._flips(qubit).mean()) if self.has_stock_run else None

    def _flips(self, qubit: Qubit) -> RealArray:
        error = None if self._noise is None else _readout_error(self._noise, qubit)
        return np.zeros(2) if error is None else error.probabilities[[0, 1], [1, 0]]

    def compiled(self, table: CircuitTable) -> QiskitRows:
        errors = getattr(self._noise, "_local_readout_errors", ())
        if joint := [qubits for qubits in errors if len(qubits) > 1]:
            warn(
                f"Aer does not apply the noise model's joint readout errors on {joint} to ordinary "
                "measurements, so the result will not show them. Use a SimulatedDetector."
            )
        return super().compiled(table)

    def simulated_noise(self, qubits: Group, overrides: Any = None) -> list[Any]:
        """Return the noise on some qubits, which a sampler's run options can override."""
        model = (overrides or {}).get("noise_model", self._noise)
        return [] if model is None else list(_noise_on(model, qubits))


class AerRunner(BackendRunner):
    """Lets Aer bind the angles, which it does in C++, far faster than it reads circuits."""

    def submit(self, rows: IntArray, shots: int, rng: np.random.Generator) -> Job:
        # A user's own run() may read the gates, or not know of bindings.
        if not self._device.has_stock_run:
            return super().submit(rows, shots, rng)
        templates = self.tables[0].templates(rows, in_order=len(np.unique(rows)) < _MANY_CIRCUITS)
        order = self._device.sending_order([template.circuit for template in templates], shots)
        templates = [templates[at] for at in order]
        binds = [
            dict(zip(template.circuit.parameters, template.values.T.tolist(), strict=True))
            for template in templates
        ]
        circuits = [template.circuit for template in templates]
        options = self._options(rows, shots, rng)
        job = self._backend.run(circuits, parameter_binds=binds if any(binds) else None, **options)

        def wait() -> Bits:
            parts = experiments_of(job.result(), None)
            require_all("circuits", len(parts), len(rows))
            return self._bits([parts[at] for at in job_order(templates)], shots, rng)

        return Job(job.job_id(), wait)

    def _options(self, rows: IntArray, shots: int, rng: np.random.Generator) -> dict[str, Any]:
        options = super()._options(rows, shots, rng)
        if len(rows) >= _MANY_CIRCUITS and self._backend.options.max_parallel_experiments is None:
            options["max_parallel_experiments"] = 0
        return options


def _coupled(target: Target, coupling: Any) -> Target:
    """Return a simulator's gates on its coupled pairs. Its own target ignores its coupling map."""
    places = {1: [(qubit,) for qubit in range(coupling.size())], 2: list(coupling.get_edges())}
    coupled = Target(num_qubits=coupling.size())
    for name in target.operation_names:
        operation = target.operation_from_name(name)
        if not isinstance(operation, Gate):
            coupled.add_instruction(operation, name=name)
        elif operation.num_qubits in places:
            coupled.add_instruction(
                operation, dict.fromkeys(places[operation.num_qubits]), name=name
            )
    return coupled


def _terms(error: Any) -> Sequence[Any]:
    # A Pauli error lists no circuits.
    return getattr(error, "circuits", ())


def _readout_error(model: Any, qubit: Qubit) -> Any:
    return model._local_readout_errors.get((qubit,), model._default_readout_error)


def _noise_on(model: Any, qubits: Sequence[Qubit]) -> Iterator[Any]:
    """Yield the numbers in an Aer noise model that touch only these qubits."""
    for qubit in qubits:
        if (error := _readout_error(model, qubit)) is not None:
            yield qubit, _rounded(error.probabilities)
    errors = {(name, ()): error for name, error in model._default_quantum_errors.items()}
    for name, by_qubits in model._local_quantum_errors.items():
        errors |= {(name, on): error for on, error in by_qubits.items() if set(on) <= set(qubits)}
    for key in sorted(errors):
        if errors[key].num_qubits <= len(qubits):
            yield key, _rounded(errors[key].to_quantumchannel().data)


def _rounded(values: Any) -> list[Any]:
    # Adding zero turns -0.0 into 0.0.
    return (np.round(values, 9) + 0).tolist()
