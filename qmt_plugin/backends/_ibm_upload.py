"""What IBM's client makes of a PUB before it sends it, and how many bytes that takes."""

import json
import textwrap
from typing import Any

from qiskit import QuantumCircuit
from qiskit_ibm_runtime import Executor, RuntimeEncoder
from qiskit_ibm_runtime.executor_sampler.prepare import prepare
from qiskit_ibm_runtime.options_models import SamplerOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from qmt_plugin.backends._sampler import option, twirls
from qmt_plugin.base._errors import InputError
from qmt_plugin.circuits._to_qiskit import Template


def as_sent(template: Template, options: Any, backend: Any) -> tuple[QuantumCircuit, int]:
    """Return a PUB's circuit after the client's twirling and decoupling, and the PUB's bytes.

    Raises:
        InputError: The client cannot do that to this circuit.
    """
    uses = ["twirling"] if twirls(options) else []
    if option(options, "dynamical_decoupling.enable"):
        uses.append("dynamical_decoupling")
    # The older sampler leaves both to the server.
    if not uses or not isinstance(options, SamplerOptions):
        return template.circuit, len(json.dumps(template.circuit, cls=RuntimeEncoder))
    try:
        program, settings = prepare(
            [(template.circuit, template.values)], options, 1, False, backend
        )
    except Exception as error:
        raise InputError(
            f"The sampler's {' and '.join(uses)} cannot be applied to this circuit. Neither takes "
            "conditions, and twirling takes no reset after a reading, no clbit that is measured "
            "twice and no fractional gate on two qubits. Use a sampler without, or the backend "
            f"itself. IBM's client says: {textwrap.shorten(str(error), 200)}"
        ) from error
    encode = QUANTUM_PROGRAM_PARAMS_CONVERTERS[Executor._SCHEMA_VERSION].encoder
    return program.items[0].circuit, len(
        json.dumps(encode(program, settings).model_dump(mode="json"))
    )
