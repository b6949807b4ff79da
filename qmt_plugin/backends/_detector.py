"""Detectors that are handed the probes themselves: a known POVM, or a user's function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qmt_plugin.backends._device import StateDevice
from qmt_plugin.base._checks import generator, instance_of, whole_number
from qmt_plugin.base._errors import BackendError, InputError
from qmt_plugin.base._types import Group, IntArray, Seed
from qmt_plugin.jobs._cost import Cost
from qmt_plugin.jobs._journal import Entry, Unfinished, journal, once, salvaging, writing_to
from qmt_plugin.jobs._runner import backend_errors
from qmt_plugin.operators._povm import POVM
from qmt_plugin.operators._product_povm import ProductPOVM, dense
from qmt_plugin.probes._probe_set import ProbeSet
from qmt_plugin.tomography._data import MAX_COUNT, TomographyData


class SimulatedDetector:
    """A detector with a known POVM, in any dimension, that receives perfect probes.

    Args:
        povm: What the detector measures.

    Example:
        >>> detector = qmt.SimulatedDetector(qmt.POVM([[[1, 0], [0, 0]], [[0, 0], [0, 1]]]))
        >>> detector(qmt.ProbeSet([[1, 0], [0, 1]]), 100).tolist()
        [[100, 0], [0, 100]]
    """

    def __init__(self, povm: POVM | ProductPOVM) -> None:
        self._povm = dense(povm)

    @property
    def povm(self) -> POVM:
        """What the detector measures."""
        return self._povm

    def __call__(self, probes: ProbeSet, shots: ArrayLike, *, seed: Seed = None) -> IntArray:
        """Return counts of shape ``(probes, outcomes)``, for one shot number or one per probe."""
        probabilities = instance_of(probes, "probes", ProbeSet).probabilities(self._povm)
        return generator(seed).multinomial(shots_per_probe(shots, len(probes)), probabilities)

    def __repr__(self) -> str:
        return f"SimulatedDetector({self._povm!r})"


class DetectorDevice(StateDevice):
    """A ``SimulatedDetector``, or a function ``(probes, shots) -> counts``."""

    @property
    def name(self) -> str:
        """The function's name, or else that of its class."""
        return _name(self.backend)

    @property
    def detector_povm(self) -> POVM | None:
        return self.backend.povm if isinstance(self.backend, SimulatedDetector) else None

    def facts(self, qubits: Group) -> dict[str, Any]:
        if (povm := self.detector_povm) is not None:
            return {"backend": ["SimulatedDetector", povm.effects]}
        function = self.backend
        while isinstance(function, partial):
            function = function.func
        return {"backend": _name(function)}

    @property
    def is_simulator(self) -> bool:
        """Whether it is a simulated detector."""
        return self.detector_povm is not None

    def cost(self, shots: IntArray) -> Cost:
        """Return what it takes to give each probe its shots, with each call as a job."""
        sent = shots[shots > 0]
        calls = 1 if self.is_simulator else len(np.unique(sent))
        return Cost(calls, len(sent), sum(sent.tolist()), None)

    def counts(self, probes: ProbeSet, shots: IntArray, rng: np.random.Generator) -> IntArray:
        detector = self.backend
        if journal().purpose == "cost":
            raise Unfinished(self.cost(shots))
        journal().stage(probes=probes, shots=shots)
        if isinstance(detector, SimulatedDetector):
            request = {"rows": np.arange(len(probes))}
            entry = once(request, rng, lambda: {"counts": detector(probes, shots, seed=rng)})
            return entry["counts"]
        # A function always gets one plain number, so unequal shots take one call for each value.
        counts, outcomes = None, None
        for number in np.unique(shots[shots > 0]).tolist():
            chosen = shots == number
            sent = probes if chosen.all() else probes.subset(chosen)
            call = partial(_checked_call, detector, sent, number, journal().outcomes or outcomes)
            part = once({"rows": np.flatnonzero(chosen), "shots": number}, rng, call)["counts"]
            if counts is None:
                counts = np.zeros((len(probes), part.shape[1]), dtype=np.int64)
            counts[chosen], outcomes = part, part.shape[1]
        return np.asarray(counts)


def _name(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _checked_call(
    detector: Callable[[ProbeSet, int], Any],
    probes: ProbeSet,
    shots: int,
    outcomes: int | None,
) -> Entry:
    # Whatever jobs the function runs for itself are not this experiment's.
    with backend_errors("The detector"), writing_to():
        returned = detector(probes, shots)
    with salvaging(returned):
        try:
            data = TomographyData(probes, returned)
        except InputError as error:
            raise BackendError(
                f"The detector returned counts that cannot be used. {error}"
            ) from error
        if (data.shots != shots).any():
            row = int(np.argmax(data.shots != shots))
            raise BackendError(
                f"The detector returned {data.shots[row]} counts for probe {probes.labels[row]!r}, "
                f"which had {shots} shots. Count every shot: one without a click is an outcome too."
            )
        if outcomes not in (None, data.counts.shape[1]):
            raise BackendError(
                f"The detector returned {outcomes} outcomes, and then {data.counts.shape[1]}; "
                "list every outcome in every call, also those that did not occur."
            )
    return {"counts": data.counts}


def shots_per_probe(shots: ArrayLike, num_probes: int) -> IntArray:
    """Return each probe's shots, from one number for all or from a list in which some may be 0."""
    entries = np.asarray(shots, dtype=object)
    if entries.ndim == 0:
        numbers = [whole_number(entries.item(), "shots", maximum=None)]
    elif entries.shape == (num_probes,):
        numbers = [whole_number(entry, "An entry of shots", minimum=0) for entry in entries]
    else:
        raise InputError(
            f"shots has shape {entries.shape}; give one number, or {num_probes}: one per probe."
        )
    if not 0 < max(numbers) <= MAX_COUNT:
        raise InputError(f"The most shots of a probe is {max(numbers)}; give 1 to {MAX_COUNT:.0e}.")
    return np.full(num_probes, numbers, dtype=np.int64)
