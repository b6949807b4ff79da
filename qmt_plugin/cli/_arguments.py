"""The command's arguments."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from typing import Any

from qmt_plugin import __version__
from qmt_plugin.cli import _commands
from qmt_plugin.io._counts import BIT_ORDERS
from qmt_plugin.tomography._bounds import BOUNDS
from qmt_plugin.tomography._estimators import METHODS
from qmt_plugin.tomography._instrument._result import INSTRUMENT_METHODS

_BACKENDS = (
    "aer, an IBM device such as ibm_kingston, a simulated one such as fake_manila, qibo or "
    "qibo:NAME, qibolab:PLATFORM, or emulator (default: aer)"
)


def parser() -> ArgumentParser:
    """Return the parser, whose result names the function to call as ``command``."""
    root = ArgumentParser(prog="qmt", description="Quantum measurement tomography.")
    root.add_argument("--version", action="version", version=f"qmt {__version__}")
    commands = root.add_subparsers(required=True, metavar="COMMAND")

    def add(function: Callable[..., Any]) -> ArgumentParser:
        summary = str(function.__doc__).splitlines()[0]
        command = commands.add_parser(
            function.__name__, help=summary, description=summary, allow_abbrev=False
        )
        command.set_defaults(command=function)
        command.add_argument("--json", action="store_true", help="print the figures as JSON")
        return command

    demo, fit, run = add(_commands.demo), add(_commands.fit), add(_commands.run)
    calibrate, instrument = add(_commands.calibrate), add(_commands.instrument)
    plan, show = add(_commands.plan), add(_commands.show)
    add(_commands.qibocal)

    fit.add_argument("file", metavar="FILE", help="counts, as a table, xlsx, JSON, npz or a job")
    fit.add_argument("--probes", metavar="FILE", help="the states behind custom probe labels")
    fit.add_argument("--bit-order", choices=BIT_ORDERS, default="qiskit", help="default: qiskit")
    fit.add_argument("--shots", type=float, metavar="N", help="per probe, for probabilities")
    fit.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    for name, form, text in (
        ("--columns", "HEADING=ROLE", "such as clicks=count,run=ignore"),
        ("--where", "HEADING=VALUE", "the rows to keep, such as qubit=3"),
    ):
        fit.add_argument(name, type=_pairs, action="extend", metavar=form, help=text)
    fit.add_argument("--readout", action="store_true", help="fit a readout model, at any width")
    fit.add_argument("--qubits", type=_qubits, help="of that model, from clbit 0")
    fit.add_argument("--targets", type=_qubits, help="the qubits to take from Qibocal's output")
    fit.add_argument("--iq", action="store_true", help="take the IQ points of Qibocal's output")

    run.add_argument("file", metavar="FILE", help="the measurement, in OpenQASM 2 or 3")
    instrument.add_argument("file", nargs="?", metavar="FILE", help="OpenQASM (default: a reading)")
    instrument.add_argument(
        "--method", choices=INSTRUMENT_METHODS, default="mle", help="default: mle"
    )
    for command in (run, instrument):
        command.add_argument(
            "--ancillas", type=_qubits, default=[], help="its qubits that start in |0>"
        )
    calibrate.add_argument("--clusters", choices=["auto"], help="look for crosstalk, and model it")
    calibrate.add_argument("--flips-only", action="store_true", help="leave out the tilts")
    defaults = "0, 1, ...", "all of a device", "the file's, or all of a device"
    for command, default in zip((run, calibrate, instrument), defaults, strict=True):
        command.add_argument("--backend", default="aer", metavar="NAME", help=_BACKENDS)
        command.add_argument("--account", metavar="NAME", help="a saved account of IBM's")
        command.add_argument(
            "--qubits", type=_qubits, help=f"physical qubits, such as 0,3,5-8 (default: {default})"
        )
        command.add_argument("--checkpoint", metavar="PATH", help="keep progress here, and resume")
        command.add_argument(
            "--dry-run", action="store_true", help="print the cost, and send nothing"
        )
        command.add_argument(
            "--preparation",
            choices=["ideal", "measured"],
            default="ideal",
            help="of the probes (default: ideal)",
        )
        command.add_argument("--relaxation-time", type=float, metavar="NS", help="on Qibolab")
    for command in (demo, run, calibrate, instrument):
        shots, seed = (10_000, 1) if command is demo else (1000, None)
        command.add_argument(
            "--shots", type=float, default=shots, metavar="N", help=f"per probe (default: {shots})"
        )
        command.add_argument("--seed", type=int, default=seed, metavar="N", help="for a simulator")
    for command in (demo, fit, run):
        command.add_argument("--method", choices=METHODS, default="pls", help="default: pls")

    plan.add_argument("--qubits", type=int, required=True, metavar="N", help="how many")
    plan.add_argument("--error", type=float, required=True, help="in operational distance")
    plan.add_argument("--outcomes", type=int, metavar="N", help="default: one bit per qubit")
    plan.add_argument("--confidence", type=float, default=0.95, help="default: 0.95")
    plan.add_argument("--family", choices=_commands.FAMILIES, default="pauli", help="of probes")
    plan.add_argument("--bound", choices=BOUNDS, default="fixed-shot", help="default: fixed-shot")

    show.add_argument("files", nargs="+", metavar="FILE", help="from --save or qmt.save")
    for command in (demo, fit, run, calibrate, instrument):
        command.add_argument("--save", metavar="PATH", help="save the result with its counts")
    for command in (demo, fit, run, calibrate, instrument, show):
        command.add_argument("--report", metavar="PATH", help="write one HTML page")
        command.add_argument("--plot", metavar="PATH", help="save a figure as PNG, PDF or SVG")
    return root


def _pairs(text: str) -> list[tuple[str, str]]:
    """Read ``a=b``, or several with commas between them."""
    parts = text.split(",")
    parts = parts if all("=" in part for part in parts) else [text]
    if "=" not in text:
        raise ArgumentTypeError(f"{text!r} is not a heading, an equals sign and a value")
    return [(heading, value) for heading, _, value in (part.rpartition("=") for part in parts)]


def _qubits(text: str) -> list[int | str]:
    """Read numbers, ranges and Qibolab's names, separated by commas."""
    qubits: list[int | str] = []
    for word in text.replace(",", " ").split():
        if span := re.fullmatch("([0-9]{1,6})(?:-([0-9]{1,6}))?", word):
            first, last = int(span[1]), int(span[2] or span[1])
            if last < first:
                raise ArgumentTypeError(f"the range {word} runs backwards")
            qubits += range(first, last + 1)
        else:
            qubits.append(word)
    if not qubits:
        raise ArgumentTypeError("give qubits such as 0,3,5-8")
    return qubits
