"""The calibration of shadows, which tasks and calls share, and which grows as they need."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np

from qmt_plugin._types import IntArray, Qubit, RealArray
from qmt_plugin.experiments._acquisition import Acquisition, Calibrator, Needs
from qmt_plugin.experiments._shadow_sampler import ShadowSampler
from qmt_plugin.jobs._rounds import Request
from qmt_plugin.shadows._calibration import ShadowCalibration

_Scope: TypeAlias = tuple[tuple[Qubit | None, ...], ...]


class ShadowPart(Acquisition):
    """The shadows of one task."""

    sampler: ShadowSampler

    @abstractmethod
    def first_calibration(self) -> IntArray:
        """Return the shots of each probe in each basis, then more for the poles of X, Y and Z."""


_Charged: TypeAlias = list[tuple[ShadowPart, Request]]


@dataclass
class ShadowCalibrator(Calibrator[ShadowPart]):
    """The calibration of all qubits so far."""

    calibration: ShadowCalibration | None
    calibrates: bool
    shots: int | None
    max_shots: int
    rng: np.random.Generator
    check_drift: bool
    # The calibrations that tasks can share, of which ``calibration`` holds only the latest.
    _parts: dict[_Scope, ShadowCalibration] = field(default_factory=dict)
    # Those that the present call has taken or checked.
    _fresh: set[_Scope] = field(default_factory=set)

    def of(self, sampler: ShadowSampler) -> ShadowCalibration | None:
        """Return the calibration that corrects a state's shots."""
        return self.fitting(sampler) if self.calibrates else self.calibration

    def fitting(self, sampler: ShadowSampler) -> ShadowCalibration | None:
        """Return the calibration of a state's qubits and ancillas, if there is one that holds."""
        readout = sampler.readout
        parts = [self._parts[scope] for scope in _scopes(sampler) if scope in self._parts]
        if len(parts) < len(_scopes(sampler)):
            return None
        whole = parts[0]
        if len(parts) > 1:
            entries = [entry for part in parts for entry in part._entries.values()]
            whole = ShadowCalibration._of(entries, readout.backend)
        return None if readout.mismatch(whole) else whole

    def begin_call(self) -> None:
        """Note that whatever is calibrated by now is reused, and so due for a check."""
        self._fresh.clear()

    def checks(self, parts: Sequence[ShadowPart]) -> _Charged:
        """Return the requests that look for drift in what these tasks reuse."""
        work = []
        for part in (
            sorted(parts, key=lambda part: -len(part.sampler.qubits)) if self.check_drift else ()
        ):
            scopes, reused = _scopes(part.sampler), self.of(part.sampler)
            if reused is not None and not self._fresh.issuperset(scopes):
                self._fresh.update(scopes)
                checks = part.sampler.check_requests(reused, part.state_shots)
                work += [(part, one) for one in checks]
        return work

    def first(self, parts: Sequence[ShadowPart]) -> _Charged:
        """Return the requests for whatever these tasks need, and is not calibrated yet."""
        wanted = {}
        for part in parts if self.calibrates else ():
            if self.fitting(part.sampler) is None:
                given = None if self.shots is None else np.array([self.shots, 0, 0, 0])
                wanted[part] = part.first_calibration() if given is None else given
        return self._requests(wanted)

    def more(
        self, needs: Mapping[ShadowPart, Needs]
    ) -> tuple[_Charged, dict[ShadowPart, RealArray]]:
        """Return the requests that some needs call for, and the earlier shots' shares."""
        wanted, shares = {}, {}
        for part, own in needs.items():
            if not self.calibrates or (self.shots and part.precision is None):
                continue
            calibration = self.fitting(part.sampler)
            assert calibration is not None
            had = calibration._fewest_shots()
            costs = np.array([part.sampler.calibration_cost, 2, 2, 2])
            goal = had * own.growth(had * costs, part.precision is not None)
            # The whole design probes the poles too.
            extra = np.ceil(np.minimum(goal, self.max_shots // costs) - had - 1e-6).clip(0)
            extra[1:] = (extra[1:] - extra[0]).clip(0)
            wanted[part] = extra.astype(np.int64)
            shares[part] = had / (had + extra + np.array([0, 1, 1, 1]) * extra[0])
        return self._requests(wanted), shares

    def _requests(self, wanted: Mapping[ShadowPart, IntArray]) -> _Charged:
        """Return requests that give each task's qubits these shots. One can serve many tasks."""
        coming: dict[_Scope, IntArray] = {}
        work = []
        for part in sorted(wanted, key=lambda part: (-len(part.sampler.qubits), -wanted[part][0])):
            scopes = _scopes(part.sampler)
            sent = [coming.get(scope, np.zeros(4, dtype=np.int64)) for scope in scopes]
            if (missing := (wanted[part] - np.min(sent, axis=0)).clip(0)).any():
                coming |= {scope: own + missing for scope, own in zip(scopes, sent, strict=True)}
                checks = self.check_drift and not self._fresh.issuperset(scopes)
                self._fresh.update(scopes)
                requests = part.sampler.calibration_requests(
                    int(missing[0]),
                    partial(self._add, part.sampler),
                    self.rng,
                    checks,
                    missing[1:].tolist(),
                )
                work += [(part, request) for request in requests]
        return work

    def _add(self, sampler: ShadowSampler, taken: ShadowCalibration) -> None:
        scopes = _scopes(sampler)
        if not sampler.twirls and sampler.choice.is_ideal:
            entries = {} if self.calibration is None else dict(self.calibration._entries)
            for scope, qubit in zip(scopes, taken.physical_qubits, strict=True):
                new, old = taken._on([qubit]), self._parts.get(scope)
                self._parts[scope] = new if old is None else old._with(new)
                entries |= self._parts[scope]._entries
            self.calibration = ShadowCalibration._of(list(entries.values()), taken.backend)
            return
        old = self.fitting(sampler)
        self.calibration = self._parts[scopes[0]] = taken if old is None else old._with(taken)


def _scopes(sampler: ShadowSampler) -> list[_Scope]:
    """Return the parts of a state's calibration that other states can share.

    Each qubit with its ancilla is one. A twirl or a measured preparation involves the state's other
    qubits too, so such a calibration is shared only whole.
    """
    readout = sampler.readout
    pairs = [(key.qubit, key.ancilla) for key in readout.keys]
    if readout.twirled or readout.prepared:
        return [(*pairs, readout.twirled, readout.prepared)]
    return [(pair,) for pair in pairs]
