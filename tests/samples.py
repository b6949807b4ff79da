"""One small object of every kind that can be saved, and what must survive of it.

`python tests/samples.py` adds the samples that the current format version lacks. It never
rewrites one: files that users have must go on opening.
"""

import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from faulty_device import WARM, Faults, FaultyDevice
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

import qmt_plugin as qmt
from qmt_plugin.cli._figures import figures_of
from qmt_plugin.io.saved._saving import VERSION
from qmt_plugin.probes._intensities import Intensities

FOLDER = Path(__file__).parent / "io" / "saved"


@cache
def samples():
    qubit = qmt.POVM([[[0.95, 0.1j], [-0.1j, 0.1]], [[0.05, -0.1j], [0.1j, 0.9]]])
    detector = qmt.SimulatedDetector(qubit)
    result = qmt.MeasurementTomography([3]).run(detector, shots=500, seed=1, method="mle")
    means = np.geomspace(0.1, 5, 8)
    clicks = np.rint(1e4 * np.column_stack([np.exp(-means / 2), 1 - np.exp(-means / 2)]))
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 0)
    circuit.cx(0, 1)
    shadow = qmt.ShadowExperiment(circuit).run(AerSimulator(), settings=60, shots=2, seed=1)
    pair = qmt.SimulatedDetector(qmt.ProductPOVM([qubit, qmt.povms.computational(1)]))
    model, later = (
        qmt.ReadoutCalibration([4, 2], [(4, 2)]).run(pair, shots=50, seed=s) for s in (1, 2)
    )
    basis = qmt.SimulatedDetector(qmt.povms.random(3, 3, rank=1, seed=1))
    warm, measured = FaultyDevice([WARM] * 2), {"preparation": "measured"}
    cnots = FaultyDevice([WARM] * 2, reads_twice=False)
    undone = qmt.ShadowExperiment(circuit, preparation="corrected", twirl=True)
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "counts.csv")
        table.write_text("note,probe,0,1\ncold,H,9,1\nwarm,V,2,8\n")
        from_file = qmt.read_counts(table)
    return {
        "data-from-file": from_file,
        "model-from-file": qmt.ReadoutModel.from_counts(from_file),
        "given-preparation": qmt.Preparation(
            {0: 0.02, "A1": qmt.Estimate(0.01, 0.002)}
        ).corrected(),
        "prepared-model": qmt.ReadoutCalibration([1, 0], **measured).run(warm, shots=500, seed=1),
        "prepared-clusters": qmt.ReadoutCalibration([0, 1], [(1, 0)], **measured).run(
            cnots, shots=500, seed=1
        ),
        "prepared-tomography": qmt.MeasurementTomography([1], **measured).run(
            warm, shots=500, seed=1
        ),
        "instruments": qmt.InstrumentTomography([1, 0], **measured).run(warm, shots=500, seed=1),
        "corrected-shadow": undone.run(warm, settings=60, shots=2, seed=1),
        "tailored-shadow": qmt.ShadowExperiment(circuit, observables={"ZZ": 1, "XI": 2}).run(
            AerSimulator(), total_shots=400, seed=1
        ),
        "checked-shadow": qmt.ShadowExperiment(circuit).run(
            FaultyDevice([Faults(flips=(0.03, 0.08))] * 2),
            settings=60,
            shots=2,
            seed=1,
            calibration=qmt.ReadoutModel.from_assignment(
                dict.fromkeys(range(2), qubit.assignment_matrix()), shots=500
            ),
        ),
        "povm": qmt.POVM(qubit.effects, ["dark", "bright"]),
        "product-povm": qmt.ProductPOVM({(1,): qubit, (0,): qmt.povms.sic()}),
        "probes": qmt.probes.pauli(2).thermal([0.01, 0.02]),
        "coherent-fit": qmt.probes.fit_coherent(qmt.probes.sic(2), 2, starts=2, seed=1),
        "data": result.data,
        "coherent-data": qmt.TomographyData(Intensities(means), clicks),
        "tomography": result,
        "adaptive": qmt.AdaptiveTomography(dim=2).run(detector, total_shots=2400, seed=1),
        "compressive": qmt.CompressiveTomography(dim=3).run(basis, shots=10**6, seed=1),
        "photon-counter": qmt.reconstruct_photon_counter(means, clicks, smoothing=1e-3),
        "interval": result.interval("effects", samples=20, seed=1),
        "diagnostics": result.diagnostics(samples=50, seed=1),
        "goodness-of-fit": result.goodness_of_fit,
        "shadow": shadow,
        "shadow-calibration": shadow.calibration,
        "randomized-measurement": qmt.RandomizedMeasurement.pauli([0.2, 0.3, 0.5]),
        "optimized-measurement": qmt.duals.optimize_measurement("X", [0.6, 0.8j], starts=1, seed=1),
        "estimate": shadow.estimate("ZZ"),
        "readout-model": model,
        "given-readout-model": qmt.ReadoutModel({(4,): qubit, ("A1",): qubit}, backend="lab"),
        "flips-model": qmt.ReadoutCalibration([4, 2], [(2, 4)], tilts=False).run(
            pair, shots=50, seed=1
        ),
        "assignment-model": qmt.ReadoutModel.from_assignment(
            {"A1": qubit.assignment_matrix(), (4, 2): model.povms[4, 2].assignment_matrix()},
            shots={"A1": [100, 300], (4, 2): 50},
        ),
        "published-model": qmt.ReadoutModel.from_backend(GenericBackendV2(2, seed=1)),
        "readout-drift": later.compare(model),
        "quasi-probabilities": qmt.QuasiProbabilities(
            {"0": 1.1, "1": -0.2}, truncated=True, omitted=0.1
        ),
    }


def fingerprint(obj):
    """Return an object's figures, its raw data, and what an analysis of those gives."""
    more = {}
    if isinstance(obj, qmt.TomographyResult):
        more = [obj.data, obj.data.probes.states, obj.data.adapted_from, obj.raw, obj.ideal]
    elif isinstance(obj, qmt.ProbeSet):
        more = obj.states
    elif isinstance(obj, qmt.PhotonCounterResult):
        more = [obj.counts, obj.mean_photon_numbers]
    elif isinstance(obj, qmt.Shadow):
        more = [obj.bases, obj.outcomes, obj.estimate({"ZZ": 1, "XI": 2}, "canonical")]
    elif isinstance(obj, qmt.ShadowCalibration):
        more = obj.counts
    elif isinstance(obj, qmt.ReadoutModel):
        more = dict(obj.povms)
    elif isinstance(obj, qmt.QuasiProbabilities):
        more = [obj.truncated, obj.omitted]
    figures = figures_of(obj)
    # This one is simulated, and NumPy may change its random streams.
    figures.pop("goodness_of_fit", None)
    return [type(obj).__name__, figures, figures_of(more)]


if __name__ == "__main__":
    folder = FOLDER / f"v{VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, obj in samples().items():
        if not (folder / f"{name}.json").exists():
            qmt.save(obj, folder / f"{name}.json")
            (folder / f"{name}.expected").write_text(json.dumps(fingerprint(obj)) + "\n")
