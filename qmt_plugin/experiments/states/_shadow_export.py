"""A shadow's circuits for a user to run, and the shadow from their results.

Each circuit's label is its number and its bases, and for a calibration its probes, as in
``7:0,2,1`` or ``1003:2,2,0:5,0,1``. The first circuit also says what the qubits were measured with.
With a twirl, codes stand for the bases. A state's label then ends in any flips at its start, and
the calibration is followed by the twirl's circuits, with their flips and set, and the
preparation's.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Bits, IntArray
from qmt_plugin.circuits._basis_change import REGISTER, joined_outcomes
from qmt_plugin.circuits._results import in_circuit_order, labelled, metadata_of, shots_of
from qmt_plugin.estimation._plan import Plan
from qmt_plugin.estimation._shots import StateShots
from qmt_plugin.experiments._preparation_protocol import PROTOCOL, PreparationProtocol
from qmt_plugin.experiments.states._shadow_readout import (
    BlockMeasurements,
    ShadowReadout,
    basis_changes,
)
from qmt_plugin.experiments.states._shadow_sampler import ShadowSampler
from qmt_plugin.experiments.states._state_sampler import twirl_record
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.preparation._preparation import PreparationChoice
from qmt_plugin.probes._twirling import balanced_flips
from qmt_plugin.readout._model import ReadoutModel
from qmt_plugin.readout._shots import Shots
from qmt_plugin.shadows._calibration import CalibrationKey, ShadowCalibration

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
        if not all("probe" in entry for entry in metadata):
            return None
        headers = [entry[_HEADER] for entry in metadata if _HEADER in entry]
        numbered = {str(entry["probe"]).partition(":")[0]: entry["probe"] for entry in metadata}
        numbers = [str(number) for number in range(headers[0]["circuits"] if headers else 0)]
        if len(headers) != 1 or len(entries) != len(numbers) or numbered.keys() != set(numbers):
            raise InputError(
                f"These {len(entries)} results are not those of one call of circuits(), each once. "
                "Run all of its circuits, and give all of their results."
            )
        return cls([numbered[number] for number in numbers], headers[0])

    def readout(self, measurements: BlockMeasurements) -> ShadowReadout:
        """Return what the circuits measure with."""
        pairs = zip(self.header["keys"], measurements.values(), strict=True)
        keys = [CalibrationKey(**fields, ideal=block.effects) for fields, block in pairs]
        twirled, prepared = (tuple(self.header.get(name, ())) for name in ("twirled", "prepared"))
        return ShadowReadout(measurements, keys, self.header["backend"], twirled, prepared)

    def analysis(
        self, entries: list[Any], readout: ShadowReadout, choice: PreparationChoice
    ) -> tuple[StateShots, ShadowCalibration | None]:
        """Return the state's snapshots, and the calibration if there were circuits for one."""
        entries, settings = in_circuit_order(entries, self.labels), self.header["settings"]
        changes, rng = basis_changes(readout.measurements.values()), np.random.default_rng(0)
        registers = dict(self.header["registers"])
        read = {REGISTER: registers[REGISTER]}

        def outcomes(entry: Any, registers: Mapping[str, int]) -> Bits:
            whole = shots_of(entry, registers)
            shots = Shots.merged(whole.bits[:, : read[REGISTER]], whole.counts)
            bits = np.repeat(shots.bits, shots.counts, axis=0)
            # Counts come sorted, and a part of a setting's shots must be a fair sample too.
            return joined_outcomes(rng.permutation(bits), changes)

        taken = [outcomes(entry, registers) for entry in entries[:settings]]
        if len(sizes := sorted({len(shots) for shots in taken})) > 1:
            raise InputError(
                f"The state's circuits have from {sizes[0]} to {sizes[-1]} shots; run the first "
                f"{settings} circuits with equal shots."
            )
        labels, excitations = self.labels, None
        if choice.truth == "corrected":
            excitations = Excitations.of(
                readout.prepared, _column(labels[:settings], 2).astype(np.uint8)
            )
        bases, bits = readout.unflipped(_column(labels[:settings], 1), np.array(taken))
        each = np.full(settings, sizes[0])
        bits = bits.reshape(-1, bits.shape[2])
        snapshots = StateShots(bases.astype(np.uint8), each, bits, None, excitations)
        if len(labels) == settings:
            return snapshots, None
        twirls, sequences = self.header.get("sections", [len(labels)] * 2)
        probed = slice(settings, twirls)
        seen = [outcomes(entry, read) for entry in entries[probed]]
        counts = readout.counts(_column(labels[probed], 2), _column(labels[probed], 1), seen)
        preparation, twirl = choice.reused, None
        if readout.twirled:
            flips, sets = (_column(labels[twirls:sequences], field) for field in (1, 2))
            qubits = readout.twirled[: len(readout.keys)]
            spectators = readout.twirled[len(readout.keys) :]
            shots = [shots_of(entry, read) for entry in entries[twirls:sequences]]
            twirl = twirl_record(qubits, spectators, flips, sets[:, 0].astype(np.int64), shots)
        protocol = PreparationProtocol.from_header(
            readout.prepared, choice, self.header.get(PROTOCOL, {})
        )
        if protocol is not None and sequences == len(labels):
            raise InputError(
                "These circuits reused a preparation. Analyse them with that preparation=."
            )
        if protocol is not None:
            preparation, _ = protocol.read(entries[sequences:])
        return snapshots, readout.calibration(counts, preparation, twirl)


def exported(
    sampler: ShadowSampler,
    settings: int,
    rng: np.random.Generator,
    calibration: bool | ShadowCalibration | ReadoutModel,
    experiment: str,
    bases: Bits | None = None,
) -> tuple[list[Any], ShadowDesign]:
    """Return one circuit for each setting, then those of a calibration, and their design.

    Args:
        sampler: The state on its device.
        settings: How many to draw.
        rng: What draws them.
        calibration: Whether to add one, or the earlier one that the analysis will need.
        experiment: A digest by which the results are known for this experiment's.
        bases: The settings, if they are not to be drawn.
    """
    device, readout = sampler.device, sampler.readout
    bases = sampler.drawn_bases(settings, rng) if bases is None else bases
    plan = sampler.randomised(Plan(np.zeros(settings, int), bases, np.ones(settings, int)), rng)
    table, starts = sampler.table(plan), [plan.start_flips.flips] if plan.start_flips else []
    circuits, rows = device.circuits(table), _rows(sampler.codes(plan), *starts)
    further: dict[str, Any] = {}
    registers = table.measurement.registers
    registers |= {register.name: register.size for register in getattr(circuits[0], "cregs", ())}
    reuses = isinstance(calibration, ShadowCalibration | ReadoutModel)
    if calibration and not reuses:
        more, texts, further = _calibration(sampler, settings, rng)
        circuits, rows = circuits + more, rows + texts
    if isinstance(calibration, ShadowCalibration):
        # It has been found to fit, so the analysis must find it again as it is.
        on_qubits = calibration._on(readout.qubits)
        keys = [entry.key for entry in on_qubits._entries.values()]
        readout = replace(readout, keys=keys, backend=on_qubits.backend)
    labels = [f"{number}:{row}" for number, row in enumerate(rows)]
    header = {
        "circuits": len(labels),
        "settings": settings,
        "awaits_calibration": reuses,
        "backend": readout.backend,
        "keys": [
            {"qubit": key.qubit, "ancilla": key.ancilla, "fingerprint": key.fingerprint}
            for key in readout.keys
        ],
        "registers": [list(pair) for pair in registers.items()],
    }
    if readout.twirled or readout.prepared:
        header |= {"twirled": list(readout.twirled), "prepared": list(readout.prepared), **further}
    # Other qubits or backends make other experiments too.
    place = hashlib.sha256(repr([readout.backend, header["keys"]]).encode()).hexdigest()[:8]
    return labelled(circuits, labels, f"{experiment}/{place}", **{_HEADER: header}), ShadowDesign(
        labels, header
    )


def _calibration(
    sampler: ShadowSampler, settings: int, rng: np.random.Generator
) -> tuple[list[Any], list[str], dict[str, Any]]:
    """Return a calibration's circuits, their labels, and what the header must add."""
    device, choice, design = sampler.device, sampler.choice, sampler.calibration_design()
    # With equal shots for all circuits, it then costs as much as the state, as in a run.
    repeats = max(1, round(settings / len(design[0])))
    probes, codes = (np.tile(part, (repeats, 1)) for part in design)
    circuits = device.circuits(sampler.calibration_table(probes, codes, not choice.is_ideal))
    rows, sections = _rows(codes, probes), [settings + len(codes)]
    if sampler.twirls:
        drawn = [balanced_flips(codes.shape[1], rng) for _ in range(repeats)]
        flips = np.vstack([flips for flips, _ in drawn])
        sets = np.concatenate([sets + turn * sets.max() for turn, (_, sets) in enumerate(drawn)])
        circuits += device.circuits(sampler.twirl_table(sampler.twirl_layer, flips))
        rows += _rows(flips, sets[:, None])
    header: dict[str, Any] = {"sections": [*sections, settings + len(rows)]}
    protocol = PreparationProtocol.on(device, sampler.readout.prepared, choice, exported=True)
    if protocol is not None:
        circuits += [
            circuit for _ in range(repeats) for circuit in protocol.circuits(device, sampler.flips)
        ]
        rows, header[PROTOCOL] = rows + protocol.labels * repeats, protocol.header
    return circuits, rows, header


def _rows(*tables: NDArray[Any]) -> list[str]:
    fields = ([",".join(map(str, row)) for row in table.tolist()] for table in tables)
    return [":".join(row) for row in zip(*fields, strict=True)]


def _column(labels: Sequence[str], field: int) -> IntArray:
    table = np.array([list(map(int, label.split(":")[field].split(","))) for label in labels])
    return table.astype(np.min_scalar_type(table.max()))
