"""What a shadow undoes beyond each qubit's own POVM, and the errors that this brings."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from qmt_plugin._types import RealArray
from qmt_plugin.operators._observables import PauliSum
from qmt_plugin.preparation._excitations import Excitations
from qmt_plugin.preparation._fit import PreparedQubit, shared_variance
from qmt_plugin.preparation._preparation import Preparation
from qmt_plugin.probes._twirling import TwirlRecord
from qmt_plugin.shadows._local_povm import LocalPOVM


@dataclass(frozen=True, eq=False)
class Corrections:
    """The default undoes nothing.

    Attributes:
        preparation: That of the calibration's probes, if it was measured.
        prepared: Each block's qubit in it, and how that one's steps move the block's effects.
        twirl: What shows the readout's correlations, if it was twirled.
        excitations: The flips at the start of each setting, if the initial excitation is undone.
    """

    preparation: Preparation | None = None
    prepared: Sequence[tuple[PreparedQubit, RealArray]] = field(default_factory=tuple)
    twirl: TwirlRecord | None = None
    excitations: Excitations | None = None

    def weights(self) -> RealArray | None:
        """Return the weight of each setting, unless all count alike."""
        if self.excitations is None or self.preparation is None:
            return None
        return self.excitations.weights(self.preparation)

    def mixings(self, site: LocalPOVM, member: int) -> RealArray:
        """Return how much of each Pauli each error of a site's calibration adds to each other.

        The shape is ``(errors, paulis, paulis)``. All but the last are independent. That one is the
        edge of the preparation's gauge, which all qubits may share.
        """
        errors = [] if site.uncertainty is None else [site.uncertainty]
        errors.append(self.prepared[member][1] if self.prepared else 0 * site.conditional[None])
        return site.canonical @ site.joint(np.concatenate(errors))

    def rescaled(self, observable: PauliSum) -> PauliSum:
        """Return the observable that has this one's value under the readout's correlations."""
        if self.twirl is None:
            return observable
        factors = self.twirl.factors(observable.letters > 0, relative=True)
        return PauliSum(observable.letters, observable.coefficients / factors)

    def twirl_variance(self, terms: PauliSum, means: RealArray) -> float:
        """Return the variance that those factors give rescaled terms with these means."""
        assert self.twirl is not None
        supports, values = terms.letters > 0, terms.coefficients * means
        deviations = self.twirl.deviations(supports, -values, relative=True)
        return self.twirl.variance(
            deviations, float(np.abs(values[supports.sum(axis=1) > 1]).sum())
        )

    def twirl_doubts(self, terms: PauliSum) -> list[str]:
        """Return the warning, if any, about factors that are too faint to divide by."""
        return [] if self.twirl is None else self.twirl.doubts(terms.letters > 0)

    def shifts(self, deviations: RealArray) -> dict[PreparedQubit, RealArray]:
        """Return how each qubit's steps move a weighted mean, from each setting's deviation."""
        if self.excitations is None or self.preparation is None:
            return {}
        return self.excitations.shifts(self.preparation, deviations / len(deviations))

    def population_variance(self) -> float:
        """Return the variance of the sum of the initial excitations that the weights undo."""
        if self.excitations is None or self.preparation is None:
            return 0.0
        qubits = self.preparation._of(self.excitations.qubits)
        return shared_variance([qubit.population_shifts for qubit in qubits])

    def unseen_variance(self, terms: PauliSum, settings: RealArray) -> float:
        """Return the variance of flips at the start that none of a term's ``settings`` drew."""
        if self.excitations is None or self.preparation is None:
            return 0.0
        return self.excitations.unseen_variance(self.preparation, terms.coefficients, settings)
