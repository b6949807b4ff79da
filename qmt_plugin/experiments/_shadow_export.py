"""A shadow's circuits for a user to run, and the shadow from their results.

Each circuit's label is its number and its bases, and for a calibration its probes, as in
``7:0,2,1`` or ``1003:2,2,0:5,0,1``. The first circuit also says what the qubits were measured with.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qmt_plugin._errors import InputError
from qmt_plugin._types import Bits, IntArray
from qmt_plugin.circuits._basis_change import REGISTER, joined_outcomes
from qmt_plugin.circuits._results import in_circuit_order, labelled, metadata_of, shots_of
from qmt_plugin.experiments._shadow_sampler import (
    ShadowReadout,
    ShadowSampler,
    Snapshots,
    basis_changes,
    outcome_counts,
)
from qmt_plugin.readout._shots import Shots
from qmt_plugin.shadows._calibration import CalibrationKey, ShadowCalibration
from qmt_plugin.shadows._measurement import RandomizedMeasurement

_HEADER = "qmt_shadow"


@dataclass(frozen=True)
class ShadowDesign:
    """What exported circuits do.

    Attributes:
        labels: Those of the circuits, in order.
        header: What is common to them, as JSON.
    """

    labels: list[str]
    header: Mapping[str, Any]

    @classmethod
    def carried_by(cls, entries: Sequence[Any]) -> Self | None:
        """Return the design in the metadata of circuits or their results, if they kept that."""
        metadata = [metadata_of(entry) for entry in entries]
        if not all("probe" in one for one in metadata):
            return None
        headers = [one[_HEADER] for one in metadata if _HEADER in one]
        numbered = {str(one["probe"]).partition(":")[0]: one["probe"] for one in metadata}
        numbers = [str(number) for number in range(headers[0]["circuits"] if headers else 0)]
        if len(headers) != 1 or len(entries) != len(numbers) or numbered.keys() != set(numbers):
            raise InputError(
                f"These {len(entries)} results are not those of one call of circuits(), each once. "
                "Run all of its circuits, and give all of their results."
            )
        return cls([numbered[number] for number in numbers], headers[0])

    def readout(self, measurements: Sequence[RandomizedMeasurement]) -> ShadowReadout:
        """Return what the circuits measure with."""
        pairs = zip(self.header["keys"], measurements, strict=True)
        keys = [CalibrationKey(**fields, ideal=one.effects) for fields, one in pairs]
        return ShadowReadout(measurements, keys, self.header["backend"])

    def analysis(
        self, entries: list[Any], readout: ShadowReadout
    ) -> tuple[Snapshots, ShadowCalibration | None]:
        """Return the state's snapshots, and the calibration if there were circuits for one."""
        entries, settings = in_circuit_order(entries, self.labels), self.header["settings"]
        changes, rng = basis_changes(readout.measurements), np.random.default_rng(0)
        registers = dict(self.header["registers"])
        read = {REGISTER: registers[REGISTER]}

        def outcomes(entry: Any, registers: Mapping[str, int]) -> Bits:
            whole = shots_of(entry, registers)
            shots = Shots.merged(whole.bits[:, : read[REGISTER]], whole.counts)
            bits = np.repeat(shots.bits, shots.counts, axis=0)
            # Counts come sorted, and a part of a setting's shots must be a fair sample too.
            return joined_outcomes(rng.permutation(bits), changes)

        taken = [outcomes(entry, registers) for entry in entries[:settings]]
        if len(sizes := sorted({len(one) for one in taken})) > 1:
            raise InputError(
                f"The state's circuits have from {sizes[0]} to {sizes[-1]} shots; run the first "
                f"{settings} circuits with equal shots."
            )
        snapshots = Snapshots(_column(self.labels[:settings], 1), np.array(taken))
        if not (labels := self.labels[settings:]):
            return snapshots, None
        seen = np.array([outcome_counts(outcomes(entry, read)) for entry in entries[settings:]])
        return snapshots, readout.calibration(_column(labels, 2), _column(labels, 1), seen)


def exported(
    sampler: ShadowSampler, bases: IntArray, calibration: bool | ShadowCalibration, experiment: str
) -> tuple[list[Any], ShadowDesign]:
    """Return one circuit for each setting, then those of a calibration, and their design.

    Args:
        sampler: The state on its device.
        bases: The settings.
        calibration: Whether to add one, or the earlier one that the analysis will need.
        experiment: A digest by which the results are known for this experiment's.
    """
    device, readout = sampler.device, sampler.readout
    table = sampler.state_table(np.zeros(len(bases), dtype=np.int64), bases)
    circuits, rows = device.circuits(table), list(map(_text, bases))
    registers = table.measurement.registers
    registers |= {one.name: one.size for one in getattr(circuits[0], "cregs", ())}
    reuses = isinstance(calibration, ShadowCalibration)
    if calibration and not reuses:
        design = sampler.calibration_design()
        # With equal shots for all circuits, it then costs as much as the state, as in a run.
        repeats = max(1, round(len(bases) / len(design[0])))
        probes, probed_bases = (np.tile(part, (repeats, 1)) for part in design)
        circuits += device.circuits(sampler.calibration_table(probes, probed_bases))
        rows += [f"{_text(a)}:{_text(b)}" for a, b in zip(probed_bases, probes, strict=True)]
    if isinstance(calibration, ShadowCalibration):
        # It has been found to fit, so the analysis must find it again as it is.
        own = calibration._on(sampler.qubits)
        keys = [key for key, _ in own._entries.values()]
        readout = ShadowReadout(readout.measurements, keys, own.backend)
    labels = [f"{number}:{row}" for number, row in enumerate(rows)]
    header = {
        "circuits": len(labels),
        "settings": len(bases),
        "awaits_calibration": reuses,
        "backend": readout.backend,
        "keys": [
            {"qubit": key.qubit, "ancilla": key.ancilla, "fingerprint": key.fingerprint}
            for key in readout.keys
        ],
        "registers": [list(pair) for pair in registers.items()],
    }
    # Other qubits or backends make other experiments too.
    place = hashlib.sha256(repr([readout.backend, header["keys"]]).encode()).hexdigest()[:8]
    return labelled(circuits, labels, f"{experiment}/{place}", **{_HEADER: header}), ShadowDesign(
        labels, header
    )


def _text(row: IntArray) -> str:
    return ",".join(map(str, row.tolist()))


def _column(labels: Sequence[str], field: int) -> IntArray:
    table = np.array([list(map(int, label.split(":")[field].split(","))) for label in labels])
    return table.astype(np.min_scalar_type(table.max()))
