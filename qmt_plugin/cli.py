"""The ``qmt`` command."""

import argparse
import sys
from collections.abc import Sequence

import qmt_plugin as qmt

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return 0 on success, 1 on a failure, or 2 on bad input."""
    arguments = _parser().parse_args(argv)
    try:
        result = arguments.command(arguments)
        print(result)
        if arguments.plot:
            _save_plot(result, arguments.plot)
    except qmt.QMTError as error:
        print(f"qmt: {error}", file=sys.stderr)
        return 2 if isinstance(error, qmt.InputError) else 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qmt", description="Quantum measurement tomography.")
    parser.add_argument("--version", action="version", version=f"qmt {qmt.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="characterise a noisy Bell measurement on Aer")
    demo.add_argument("--shots", type=int, default=10_000, help="per probe (default: 10000)")
    demo.add_argument("--seed", type=int, default=1, help="default: 1")
    demo.set_defaults(command=_demo)

    fit = commands.add_parser("fit", help="reconstruct a POVM from a table of counts")
    fit.add_argument("file", metavar="FILE", help="a table with columns probe, outcome, count")
    fit.set_defaults(command=_fit)

    for command in (demo, fit):
        command.add_argument("--plot", metavar="PATH", help="save a figure as PNG, PDF or SVG")
    return parser


def _demo(arguments: argparse.Namespace) -> qmt.TomographyResult:
    from qiskit import QuantumCircuit
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

    bell = QuantumCircuit(2)
    bell.cx(0, 1)
    bell.h(0)
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.02, 2), "cx")
    noise.add_readout_error(ReadoutError([[0.99, 0.01], [0.04, 0.96]]), [0])
    noise.add_readout_error(ReadoutError([[0.98, 0.02], [0.07, 0.93]]), [1])
    experiment = qmt.MeasurementTomography([0, 1], measurement=bell)
    backend = AerSimulator(noise_model=noise)
    return experiment.run(backend, shots=arguments.shots, seed=arguments.seed)


def _fit(arguments: argparse.Namespace) -> qmt.TomographyResult:
    return qmt.reconstruct(qmt.read_counts(arguments.file))


def _save_plot(result: qmt.TomographyResult, path: str) -> None:
    figure = qmt.plot(result)
    try:
        figure.savefig(path)
    except (OSError, ValueError) as error:
        raise qmt.InputError(f"The figure cannot be saved as {path}: {error}") from error
