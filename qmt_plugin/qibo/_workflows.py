"""One call each for compiling with a model, and for Qibo's VQE."""

from collections.abc import Callable
from typing import Any, cast

import networkx as nx
import numpy as np
from qibo.transpiler import NativeGates, Passes, Preprocessing, Sabre, Unroller

from qmt_plugin.base._checks import generator, instance_of
from qmt_plugin.base._errors import InputError
from qmt_plugin.base._types import Connectivity, QiboBackend, Seed
from qmt_plugin.primitives._estimator import Estimator, read_size
from qmt_plugin.qibo._axis_correction import AxisCorrection
from qmt_plugin.qibo._placer import ReadoutPlacer
from qmt_plugin.readout._model import ReadoutModel


def pass_manager(
    backend: QiboBackend,
    model: ReadoutModel,
    *,
    connectivity: Connectivity | None = None,
    seed: Seed = None,
) -> Passes:
    """Return Qibo's passes, with the readout calibration built in.

    They measure on good detectors, route, unroll to the native gates, and turn tilted axes back.

    Args:
        backend: A Qibo or Qibolab backend.
        model: The calibration.
        connectivity: The device's graph. By default it is the platform's, and on a simulator all
            qubits of the model are coupled.
        seed: Fixes the router's choices.

    Example:
        >>> import qibo
        >>> bad, good = [[0.9, 0.2], [0.1, 0.8]], [[0.99, 0.03], [0.01, 0.97]]
        >>> model = qmt.ReadoutModel.from_assignment({0: bad, 1: good})
        >>> circuit = qibo.Circuit(1)
        >>> _ = circuit.add(qibo.gates.M(0))
        >>> compiled, _ = qmt.qibo.pass_manager(qibo.construct_backend("numpy"), model)(circuit)
        >>> list(qmt.qibo.measured_qubits(compiled))
        [1]
    """
    if backend is None:
        raise InputError("backend is None; give one from qibo.construct_backend.")
    last, graph = AxisCorrection(model, backend), cast(Any, connectivity)
    if graph is None and (pairs := getattr(backend, "connectivity", None)) is not None:
        graph = nx.Graph(pairs)
        graph.add_nodes_from(getattr(backend, "qubits", ()))
    graph = nx.complete_graph(model.physical_qubits) if graph is None else graph
    names = [
        name for name in getattr(backend, "natives", None) or () if name in NativeGates.__members__
    ]
    natives = NativeGates[[*names, "I", "Z", "RZ", "M"]] if names else NativeGates.default()
    router = Sabre(seed=int(generator(seed).integers(2**31)))
    steps = [Preprocessing(), ReadoutPlacer(model, graph), router, Unroller(natives), last]
    return Passes(steps, graph, natives)


def vqe_loss(
    estimator: Estimator, *, precision: float | None = None, budget: int | None = None
) -> Callable[[Any, Any, Any], float]:
    """Return a ``loss_func`` for ``qibo.models.VQE.minimize``, which measures with an estimator.

    Args:
        estimator: What runs the circuits.
        precision: That of each evaluation, as in ``Estimator.estimate``.
        budget: The shots of each evaluation instead.

    Example:
        >>> import qibo
        >>> circuit, backend = qibo.Circuit(1), qibo.construct_backend("numpy")
        >>> _ = circuit.add(qibo.gates.RY(0, 0.0))
        >>> loss = qmt.qibo.vqe_loss(qmt.Estimator(backend, seed=1), budget=2000)
        >>> round(float(loss([3.1416], circuit, qibo.hamiltonians.Z(1, backend=backend))), 2)
        1.0
    """
    instance_of(estimator, "estimator", Estimator)
    precision, budget = read_size(precision, budget)

    def loss(parameters: Any, circuit: Any, hamiltonian: Any) -> float:
        # Qibo leaves the circuit with the values of the last evaluation.
        circuit.set_parameters(parameters)
        found: Any = estimator.estimate(circuit, hamiltonian, precision=precision, budget=budget)
        return np.float64(found.value)

    return loss
