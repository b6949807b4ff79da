"""A sound call of every public entry point, for the tests that spoil one argument at a time."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

import qmt_plugin as qmt


@cache
def calls():
    """Return the function and the keyword arguments of each call, by name."""
    povm, sic, probes = qmt.povms.computational(1), qmt.povms.sic(), qmt.probes.pauli(1)
    detector, aer = qmt.SimulatedDetector(povm), AerSimulator()
    device = GenericBackendV2(2, seed=1, noise_info=False)
    circuit = QuantumCircuit(2)
    circuit.h(0)
    measured = circuit.measure_all(inplace=False)
    tomography = qmt.MeasurementTomography([0])
    result = tomography.run(detector, shots=100, seed=1)
    data, ket, rho = result.data, np.array([0.6, 0.8]), np.eye(2) / 2
    bases, bits = np.arange(60).reshape(30, 2) // 2 % 3, np.zeros((30, 2), dtype=int)
    shadow, random = qmt.Shadow.from_pauli(bases, bits), qmt.RandomizedMeasurement
    model, counts = qmt.ReadoutModel({(0,): povm, (1,): povm}), {"00": 9, "11": 3}
    by_probe = {
        label: {"0": int(a), "1": int(b)}
        for label, (a, b) in zip(probes.labels, data.counts, strict=True)
    }
    fitted, calibration = qmt.ReadoutModel.from_counts(by_probe), qmt.ReadoutCalibration([0])
    means = np.geomspace(0.1, 5, 8)
    clicks = np.rint(1e3 * np.column_stack([np.exp(-means), 1 - np.exp(-means)]))
    counter = qmt.reconstruct_photon_counter(means, clicks, smoothing=1e-3)
    fit = qmt.probes.fit_coherent(qmt.ProbeSet([ket]), 2, starts=1, seed=1)
    product, thirds = qmt.ProductPOVM([povm, povm]), [0.2, 0.3, 0.5]
    subject = {"physical_qubits": [0, 1], "measurement": circuit, "ancillas": [1], "probes": probes}
    subject["preparation"] = "measured"
    run, pair = {"backend": detector, "seed": 1}, {"first": povm, "second": povm}
    duals, table = qmt.duals, {}

    def add(function, /, **arguments):
        name = f"{function.__module__.split('.')[1]}.{function.__qualname__}"
        table[name + "'" * sum(key.rstrip("'") == name for key in table)] = function, arguments

    add(qmt.POVM, effects=povm.effects, labels=["a", "b"])
    add(povm.probabilities, state=ket)
    add(qmt.ProductPOVM, blocks={(0,): povm, (1,): povm})
    add(product.probabilities, state=np.eye(4) / 4)
    add(qmt.ProbeSet, states=np.eye(2), labels=["a", "b"])
    add(qmt.ProbeSet.product, factors=[probes, probes])
    add(probes.mse_bound, num_outcomes=2, total_shots=60, estimate="raw")
    add(probes.sensitivity, error=0.01)
    add(probes.thermal, populations=[0.01])
    add(probes.probabilities, povm=povm)
    add(probes.subset, indices=[0, 1])
    add(qmt.SimulatedDetector, povm=povm)
    add(detector.__call__, probes=probes, shots=10, seed=1)
    add(
        qmt.TomographyData,
        probes=probes,
        counts=data.counts,
        outcome_labels=["a", "b"],
        sampling="fixed",
        adapted_from=1,
    )
    add(qmt.MeasurementTomography, **subject)
    add(qmt.MeasurementTomography, dim=2)
    add(tomography.circuits, sdk="qiskit", backend=aer)
    add(tomography.run, **run, shots=10, sampling="fixed", method="pls")
    add(tomography.run, backend=aer, shots=10)
    add(tomography.analyze, counts=data.counts, method="pls")
    add(qmt.AdaptiveTomography, **subject, family="gpb", approximate=lambda probes: probes)
    add(qmt.AdaptiveTomography, dim=2)
    add(qmt.AdaptiveTomography([0]).run, **run, total_shots=240, first_share=0.5, method="mle")
    add(qmt.CompressiveTomography, **subject, entangled=False)
    add(qmt.CompressiveTomography, dim=2)
    add(
        qmt.CompressiveTomography([0]).run,
        **run,
        shots=100,
        batch_size=4,
        threshold=0.01,
        max_probes=4,
        max_prediction_error=0.5,
    )
    add(
        qmt.ShadowExperiment,
        circuit=circuit,
        physical_qubits=[0, 1],
        measured=[0, 1],
        measurement=random.pauli(),
        ancillas=[],
        parameter_values=[],
        preparation="measured",
        twirl=True,
    )
    add(qmt.ShadowExperiment, circuit=circuit, observables=["ZZ"])
    tailored = qmt.ShadowExperiment(circuit, observables="ZZ")
    add(tailored.run, backend=aer, total_shots=9, rounds=1, calibration=False)
    add(tailored.run, backend=aer, precision=0.9, max_shots=99, calibration=False)
    add(qmt.Preparation, populations={0: 0.02})
    twice = {"M": {"0": 9}, "00M": {"1": 9}, "MM": {"00": 9}, "00MM": {"11": 9}}
    twice["M00M"] = {"10": 9}
    add(qmt.Preparation.from_counts, counts={0: twice})
    add(
        qmt.ShadowExperiment(circuit).run,
        backend=aer,
        settings=2,
        shots=2,
        seed=1,
        calibration=True,
        calibration_shots=40,
        check_drift=True,
    )
    add(
        qmt.ReadoutCalibration,
        physical_qubits=[0, 1],
        clusters=[(0, 1)],
        max_cluster_size=2,
        coupling_map=[(0, 1)],
        preparation="measured",
    )
    add(qmt.ReadoutCalibration, physical_qubits=[0, 1], tilts=False)
    add(calibration.circuits, sdk="qiskit", backend=aer)
    add(calibration.run, backend=aer, shots=10, seed=1)
    add(calibration.analyze, counts=aer.run(calibration.circuits()).result(), time=fitted.time)
    add(qmt.reconstruct, data=data, method="pls", ideal=povm, probes=probes, distance="average")
    add(result.error_bound, confidence=0.9, bound="fixed-shot")
    add(result.interval, quantity="effects", confidence=0.5, samples=40, seed=1)
    add(result.diagnostics, confidence=0.5, samples=40, seed=1)
    add(qmt.certify, data=data, threshold=0.01, batch_size=6, ideal=povm, seed=1)
    add(qmt.distance, **pair, kind="operational")
    add(qmt.effect_fidelities, **pair, kind="full")
    add(qmt.fidelity, **pair)
    add(qmt.operational_interval, **pair)
    add(qmt.measurement_channel, noisy=sic, ideal=sic)
    add(qmt.phase_retrieval_probes, dim=2, rank=1)
    add(
        qmt.plan_shots, probes=probes, num_outcomes=2, error=0.1, confidence=0.9, bound="fixed-shot"
    )
    add(qmt.covariance, estimates=[qmt.Estimate(0.5, 0.01), qmt.Estimate(0.2, 0.01)])
    add(qmt.propagate, function=np.log, estimates=[qmt.Estimate(0.5, 0.01)])
    add(qmt.project, matrices=povm.effects, distance="average")
    add(
        qmt.reconstruct_photon_counter,
        mean_photon_numbers=means,
        counts=clicks,
        cutoff=30,
        smoothing=1e-3,
        outcome_labels=["a", "b"],
        seed=1,
    )
    add(counter.probabilities, mean_photon_numbers=means)
    add(counter.to_povm, dim=3)
    add(counter.interval, function=np.sum, confidence=0.5, samples=20, seed=1)
    add(random, povms=[povm, povm], probabilities=[0.5, 0.5])
    add(random.pauli, probabilities=thirds)
    add(random.mub, unitary=np.eye(2), probabilities=thirds)
    add(random.projective, axes=np.eye(3), probabilities=thirds)
    add(random.dilation, povm=sic)
    add(qmt.Shadow, measurement=random.pauli(), outcomes=bits, bases=bases)
    add(qmt.Shadow.from_pauli, bases=bases, bits=bits, probabilities=thirds, povms=None)
    add(qmt.Shadow.from_pauli, bases=bases, bits=bits, fixed=True)
    add(qmt.Shadow.from_axes, axes=np.eye(3)[bases], bits=bits)
    add(shadow.povm, qubits=[0, 1])
    add(shadow.estimate, observable={"ZZ": 1.0}, duals="canonical", groups=2, block_size=2)
    add(shadow.fidelity, state=np.eye(4)[0], qubits=[0, 1])
    add(shadow.reduced_state, qubits=[0, 1], physical=False)
    add(shadow.purity, qubits=[0, 1])
    add(shadow.entropy, qubits=[0, 1])
    instruments = qmt.InstrumentTomography([0])
    reading = instruments.run(aer, shots=20, seed=1).instruments[0]
    add(
        qmt.InstrumentTomography,
        physical_qubits=[0, 1],
        measurement=circuit,
        ancillas=[1],
        preparation="ideal",
    )
    add(instruments.circuits, sdk="qiskit", backend=aer)
    add(
        instruments.run,
        backend=aer,
        shots=20,
        seed=1,
        method="pls",
        relaxation_time=None,
    )
    add(
        instruments.analyze, counts=aer.run(instruments.circuits(), shots=20).result(), method="pls"
    )
    add(qmt.reconstruct_instrument, counts=reading.counts, method="pls", ideal=reading.ideal)
    add(reading.probability, state=[1, 0], outcome=0, then=[0, 1])
    taken = qmt.ShadowExperiment(circuit).run(aer, settings=2, shots=2, seed=1).calibration
    add(
        qmt.ShadowCalibration,
        physical_qubits=[0, 1],
        ideal=taken.ideal,
        counts=taken.counts,
        backend="aer",
        ancillas=taken.ancillas,
        fingerprints=taken.fingerprints,
    )
    add(
        qmt.ReadoutModel,
        povms={(0,): povm, (1,): povm},
        backend="lab",
        time=None,
        coupling_map=[(0, 1)],
    )
    add(qmt.ReadoutModel.from_counts, counts=by_probe, physical_qubits=[0], clusters=None)
    add(qmt.ReadoutModel.from_assignment, matrices={0: np.eye(2)}, shots={0: 10}, backend="lab")
    add(qmt.ReadoutModel.from_backend, backend=GenericBackendV2(2, seed=1))
    add(model.expectation_value, counts=[counts], observable="ZZ", qubits={0: 0, 1: 1})
    add(model.expectation_value, counts=counts, observable={"ZZ": 1.0}, qubits=[0, 1])
    add(model.quasi_probabilities, counts=counts, qubits=[0, 1], max_outcomes=4)
    add(fitted.compare, earlier=fitted, significance=0.05)
    add(qmt.QuasiProbabilities, values={"0": 1.1, "1": -0.1})
    add(qmt.plot, obj=povm, kind="all")

    for family in (
        qmt.povms.computational,
        qmt.povms.pauli,
        qmt.probes.pauli,
        qmt.probes.tetrahedron,
    ):
        add(family, num_qubits=1)
    for family in (qmt.povms.sic, qmt.probes.sic, qmt.probes.mub):
        add(family, dim=2)
    add(qmt.povms.from_circuit, circuit=circuit, ancillas=[1])
    add(qmt.povms.pauli_basis, bases="XZ")
    add(qmt.povms.random, dim=2, num_outcomes=2, rank=1, seed=1)
    add(qmt.probes.coherent, alphas=[[0.1, 0.2]], dim=6, coefficients=[[1, 1]], max_loss=0.01)
    add(
        qmt.probes.fit_coherent,
        targets=qmt.ProbeSet([ket]),
        terms=2,
        loss_weight=0.01,
        starts=1,
        seed=1,
    )
    add(fit.probes, dim=12, max_loss=0.01)
    add(qmt.probes.gpb, dim=2, basis=np.eye(2))
    add(qmt.probes.haar, dim=2, count=2, seed=1)
    add(qmt.probes.platonic, solid="cube", num_qubits=1)
    add(qmt.probes.random_product, num_qubits=2, count=2, dims=2, seed=1)

    add(duals.average_optimal, povm=sic)
    add(duals.canonical, povm=sic)
    add(duals.empirical, povm=sic, counts=[1, 2, 3, 4], blocks=[[0]], bias=1.0)
    add(duals.general, povm=sic, matrices=sic.effects)
    add(duals.half_sided, noisy=sic, ideal=sic)
    add(
        duals.optimize_measurement,
        observables="X",
        state=ket,
        family="projective",
        duals="canonical",
        unit_trace=True,
        hedge=0.01,
        starts=1,
        seed=1,
    )
    add(duals.optimized, povm=sic, observable="X", state=rho, blocks=[[0]], unit_trace=True)
    add(duals.state_optimal, povm=sic, state=rho)
    add(duals.variance, povm=sic, observable="X", state=rho, duals=duals.canonical(sic))
    add(duals.weighted, povm=sic, weights=[1, 2, 3, 4])

    tools = qmt.qiskit
    budget = {
        "backend": aer,
        "shots": 10,
        "default_precision": 0.1,
        "max_shots": 10**4,
        "calibration_shots": 40,
        "preparation": "ideal",
        "twirl": False,
        "check_drift": True,
        "seed": 1,
        "rounds": 2,
    }
    add(tools.MitigatedSampler, backend=aer, model=model, default_shots=9, calibration_shots=9)
    add(tools.MitigatedSampler(aer, model).run, pubs=[measured], shots=9)
    add(tools.AxisCorrection, model=model, backend=device)
    add(tools.MeasurementTomographyExperiment, **subject, backend=aer)
    add(qmt.Estimator, backend=aer, preparation="auto", twirl=True, model=model, seed=1, rounds=2)
    estimator = qmt.Estimator(aer)
    add(estimator.estimate, circuit=circuit, observables="ZZ", budget=500)
    add(qmt.qibo.vqe_loss, estimator=estimator, budget=500)
    add(tools.MitigatedEstimator, **budget, model=model)
    add(
        tools.ShadowEstimator,
        **budget,
        settings=10,
        measurement=random.pauli(),
        duals="auto",
        calibration=False,
    )
    add(
        tools.ShadowEstimator(aer, settings=30, calibration=False).run,
        pubs=[(circuit, "ZZ")],
        precision=0.9,
    )
    add(tools.MitigatedEstimator(aer, model, shots=30).run, pubs=[(circuit, "ZZ")], precision=0.9)
    add(tools.noise_model, model=model)
    add(tools.calibrated_target, backend=device, model=model)
    add(tools.measured_qubits, circuit=measured)
    add(tools.measurement_basis, model=model, physical_qubits=[0, 1])
    add(tools.pass_manager, backend=device, model=model, optimization_level=1)
    add(tools.readout_mitigator, model=model, qubits=[0, 1])

    import networkx
    import qibo

    other = qibo.Circuit(1)
    other.add(qibo.gates.M(0))
    add(qmt.qibo.AxisCorrection, model=model, backend=None)
    add(qmt.qibo.pass_manager, backend=qibo.construct_backend("numpy"), model=model, seed=1)
    add(
        qmt.qibo.ReadoutPlacer,
        model=model,
        connectivity=networkx.path_graph(2),
        gate_errors={(0, 1): 0.01},
    )
    add(qmt.qibo.emulator, num_qubits=1)
    faults = dict.fromkeys(("heat", "leakage", "leak_reads_one", "over_rotation"), 0.01)
    add(qmt.qibo.simulated_chip, num_qubits=1, flips=[0.01, 0.03], separation=4.0, seed=1, **faults)
    add(qmt.qibo.measured_qubits, circuit=other)
    return table
