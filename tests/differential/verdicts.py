"""Run the draw of one seed, and judge what the library made of it."""

import logging
import re
import traceback
import warnings
from dataclasses import dataclass, replace

from differential import backends, inspection, played, qibo_draws, qiskit_draws, routes, truth
from differential.drawing import Dice
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2

import qmt_plugin as qmt


@dataclass
class Verdict:
    seed: int
    #: "true value", "refused" or "failed".
    kind: str
    cause: str = ""
    message: str = ""
    #: The route, the backend and the instructions.
    draw: str = ""
    #: The steps of the draw that the SDK itself could not do.
    fallbacks: tuple = ()
    #: The circuit and the traceback.
    details: str = ""

    def __str__(self):
        message = " ".join(self.message.split())[:200]
        return f"{self.seed} {self.draw} -> {self.kind}: {self.cause}: {message}".rstrip(": ")


def _qiskit_runs(case, backend):
    if backend is None or not isinstance(case.circuit, QuantumCircuit):
        return False
    pub = (truth.detached(case.circuit), "Z" * case.circuit.num_qubits, case.values)
    try:
        BackendEstimatorV2(backend=backend).run([pub], precision=0.5).result()
    except KeyboardInterrupt:
        raise
    except BaseException:
        return False
    return True


def _was_rejected(error):
    while error is not None and not isinstance(error, backends.RejectedError):
        error = error.__cause__ or error.__context__
    return error is not None


def _cited(message, names):
    """Return the name that comes first in a message, or None."""
    pattern = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    quoted = re.search(rf"['\"`]({pattern})['\"`]", message)
    found = quoted or re.search(rf"(?<![\w'])({pattern})(?:s|es|ed|ments?)?(?!\w)", message)
    return found and found[1]


def _judge_error(error, case, setup):
    if _was_rejected(error):
        return "failed", "sent a circuit that the device rejects"
    if not isinstance(error, qmt.QMTError):
        return "failed", f"raised {type(error).__name__}"
    cited = _cited(str(error), inspection.names(case.circuit))
    if _qiskit_runs(case, setup.peer):
        return "failed", "refused what BackendEstimatorV2 runs"
    if not cited:
        return "failed", "refused without naming an instruction"
    return "refused", f"{cited} on {setup.name.split(':')[0]}"


def _prepares_the_same(case):
    # This reaches into definitions, which a snapshot does not read.
    values = () if case.values is None else (case.values[0],)
    if isinstance(case.circuit, QuantumCircuit):
        return truth.qiskit_state(case.circuit, *values, ending=case.ending) == case.states[0]
    return truth.qibo_state(case.circuit, *values) == case.states[0]


def _judge(seed, describe):
    dice = Dice(seed)
    is_qibo, route = dice.chance(0.3), dice.pick(routes.ROUTES)
    setup, gates = backends.draw(dice, is_qibo), None
    if not is_qibo and dice.chance(0.12):
        case, setup, gates = played.draw(dice)
    elif is_qibo:
        case = qibo_draws.draw(dice, setup, takes_values=route is routes.experiment)
    else:
        case = qiskit_draws.draw(dice, setup, rows=1 if route is routes.experiment else 2)
    verdict, trace = Verdict(seed, "true value", fallbacks=tuple(dice.fallbacks)), ""
    before = inspection.snapshot(case.circuit)
    try:
        wrong = [result for result in route(dice, case, setup.backend) if not result.agrees()]
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # A panic in Qiskit's Rust core is not an Exception.
        trace = traceback.format_exc()
        kind, cause = _judge_error(error, case, setup)
        verdict = replace(verdict, kind=kind, cause=cause, message=str(error))
    else:
        if wrong:
            message = "; ".join(dict.fromkeys(map(str, wrong)))
            verdict = replace(verdict, kind="failed", cause="wrong value", message=message)
        elif gates is not None and (message := played.miscount(setup.backend, gates)):
            verdict = replace(verdict, kind="failed", cause="wrong gates", message=message)
    is_intact = gates is not None or _prepares_the_same(case)
    if inspection.snapshot(case.circuit) != before or not is_intact:
        verdict = replace(verdict, kind="failed", cause="changed the circuit")
    recipe = " ".join(dice.recipe)
    verdict.draw = f"{route.__name__} {setup.name} {'Qibo' if is_qibo else 'Qiskit'}[{recipe}]"
    if describe:
        verdict.details = f"{_listing(case)}\n{trace}"
    return verdict


def _listing(case):
    circuit = case.circuit
    if isinstance(circuit, QuantumCircuit):
        steps = [
            (step.name, [circuit.find_bit(qubit).index for qubit in step.qubits], step.params)
            for step in circuit.data
        ]
    else:
        steps = [(type(gate).__name__, gate.qubits, gate.parameters) for gate in circuit.queue]
    lines = [f"{name} {qubits} {', '.join(map(str, values))}" for name, qubits, values in steps]
    return "\n".join([*lines, f"wires: {case.wires}", f"parameter values: {case.values}"])


def judge(seed, describe=False):
    # Both SDKs log and warn about much that is drawn here on purpose.
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _judge(seed, describe)
    finally:
        logging.disable(logging.NOTSET)
