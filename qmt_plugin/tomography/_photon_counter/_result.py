"""Tomography of detectors that ignore the phase of light, from coherent probes."""

from collections.abc import Callable, Iterable
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qmt_plugin.base._checks import (
    MAX_SAMPLES,
    complex_array,
    distinct_labels,
    fraction,
    frozen,
    generator,
    require_room,
    whole_number,
)
from qmt_plugin.base._errors import InputError, warn
from qmt_plugin.base._progress import progress
from qmt_plugin.base._threads import serial_blas
from qmt_plugin.base._types import IntArray, RealArray, Seed
from qmt_plugin.operators._povm import POVM
from qmt_plugin.probes._coherent import poisson_chances
from qmt_plugin.probes._intensities import Intensities
from qmt_plugin.summaries._reading import Reading, listing
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, Tabulated, counted, shortened
from qmt_plugin.tomography._data import TomographyData, count_table
from qmt_plugin.tomography._photon_counter._intervals import LooseFit, counter_interval
from qmt_plugin.tomography._photon_counter._knots import finest_knots, knot_weights, resolved_knots
from qmt_plugin.tomography._photon_counter._model import CounterModel
from qmt_plugin.uncertainty._interval import Interval

# The share of the brightest probe above the cut-off: by default, and at most.
_DEFAULT_TAIL = 1e-6
_LARGEST_TAIL = 1e-4
_FEWEST_PULSES = 100
_FEWEST_TO_VALIDATE = 5
_SHOWN = 6
# No pulse is so many standard deviations from its probe's mean.
_REACH = 10


class PhotonCounterResult(Tabulated):
    """The effects of a phase-insensitive detector, from ``reconstruct_photon_counter``.

    Example:
        >>> import numpy as np
        >>> means = np.linspace(0, 8, 17)
        >>> dark = np.rint(1e6 * np.exp(-0.6 * means))  # No click, at an efficiency of 60%.
        >>> result = qmt.reconstruct_photon_counter(means, np.column_stack([dark, 1e6 - dark]))
        >>> result.probabilities([1.0]).round(2)
        array([[0.55, 0.45]])
    """

    _reading: Reading | None = None

    def __init__(
        self,
        model: CounterModel,
        counts: IntArray,
        smoothing: float,
        labels: tuple[str, ...],
        fit: tuple[RealArray, float] | None = None,
    ) -> None:
        self._model, self._counts, self._smoothing = model, frozen(counts), smoothing
        self._labels = labels
        self._frequencies = counts / np.maximum(model.shots, 1)[:, None]
        at_knots, self._gap = fit or model.fit(self._frequencies, smoothing)
        self._at_knots, self._predicted = at_knots, model.design @ at_knots.T

    @classmethod
    def _restored(
        cls,
        mean_photon_numbers: RealArray,
        counts: IntArray,
        outcome_labels: tuple[str, ...],
        smoothing: float,
        diagonals: RealArray,
        optimality_gap: float,
        knots: IntArray | None = None,
    ) -> "PhotonCounterResult":
        """Return a result as it was saved, and not a new fit. Any ``knots`` name the columns."""
        chosen_knots = (
            finest_knots(diagonals.shape[1] - 1) if knots is None else _read_knots(knots, diagonals)
        )
        model = CounterModel.build(mean_photon_numbers, counts.sum(axis=1), chosen_knots)
        fit = diagonals[:, chosen_knots] if knots is None else diagonals, optimality_gap
        result = cls(model, counts, smoothing, outcome_labels, fit)
        if knots is None:
            vars(result)["_diagonals"] = diagonals
        return result

    @cached_property
    def _few_knots(self) -> IntArray | None:
        """The knots, if they are fewer than the probes could resolve. Only those are listed."""
        knots = self._model.knots
        return None if np.array_equal(knots, finest_knots(self.cutoff)) else knots

    @property
    def _listed(self) -> tuple[IntArray, RealArray]:
        """The photon numbers that tables, plots and files hold, and their columns."""
        if self._few_knots is None:
            return np.arange(self.cutoff + 1), self._diagonals
        return self._few_knots, self._at_knots

    @cached_property
    def _diagonals(self) -> RealArray:
        return frozen(self._model.expand(self._at_knots))

    @property
    def diagonals(self) -> RealArray:
        """``P(outcome | photons)``, of shape ``(outcomes, cutoff + 1)``. See ``informed``."""
        return self._diagonals

    @property
    def mean_photon_numbers(self) -> RealArray:
        """Each probe's ``|α|²``."""
        return self._model.means

    @property
    def counts(self) -> IntArray:
        """The counts, of shape ``(probes, outcomes)``."""
        return self._counts

    @property
    def outcome_labels(self) -> tuple[str, ...]:
        """The name of each outcome."""
        return self._labels

    @property
    def cutoff(self) -> int:
        """The largest photon number in ``diagonals``."""
        return int(self._model.knots[-1])

    @property
    def smoothing(self) -> float:
        """The weight of the roughness penalty that was used."""
        return self._smoothing

    @property
    def optimality_gap(self) -> float:
        """A proven bound on how far the fit's loss is above its minimum."""
        return self._gap

    @property
    def rms_residual(self) -> float:
        """The root-mean-square difference between the observed and the fitted frequencies."""
        residuals = (self._frequencies - self._predicted)[self._model.shots > 0]
        return float(np.sqrt(np.mean(residuals**2)))

    @cached_property
    def resolution(self) -> RealArray:
        """About how many photon numbers the estimate at each one averages over. 1 is sharp."""
        return frozen(self._model.resolution(self._smoothing))

    @cached_property
    def informed(self) -> NDArray[np.bool_]:
        """For each photon number, whether the probes and not the smoothing decide its column.

        That takes 100 pulses with exactly ``k`` photons, a ``resolution`` below ``k + 2``, a probe
        whose mean is above ``k - 1``, and one whose mean is below ``k + 1``.
        """
        model, photons = self._model, np.arange(self.cutoff + 1)
        pulses, means = np.zeros(len(photons)), model.means[model.shots > 0]
        for mean, shots in zip(model.means, model.shots, strict=True):
            reach = _REACH * (1 + mean**0.5)
            near = slice(max(0, int(mean - reach)), int(mean + reach))
            pulses[near] += shots * poisson_chances(photons[near], mean)
        # Beyond the dimmest and the brightest probe the fit levels off, whatever the detector does.
        inside = (photons - 1 < means.max()) & (photons + 1 > means.min())
        return frozen((pulses >= _FEWEST_PULSES) & (self.resolution < photons + 2) & inside)

    def probabilities(self, mean_photon_numbers: ArrayLike) -> RealArray:
        """Return the fitted response to coherent light, of shape ``(intensities, outcomes)``.

        Between the probes it is interpolated. Beyond them, it warns where they decide nothing.
        """
        means, probed = _read_means(mean_photon_numbers), self.mean_photon_numbers
        _require_cutoff(means, self.cutoff, "Ask for weaker light.")
        beyond = means[(means < probed.min()) | (means > probed.max())]
        if len(beyond) and len(unknown := beyond[~self.informed[beyond.astype(int)]]):
            warn(
                f"No probe decides the response at {unknown[0]:.3g} photons, so it comes from the "
                "smoothing alone. Add probes of that intensity."
            )
        return self._response(means)

    def _response(self, means: RealArray) -> RealArray:
        return knot_weights(means, self._model.knots) @ self._at_knots.T

    def to_povm(self, dim: int) -> POVM:
        """Return the effects as dense matrices on the photon numbers below ``dim``."""
        dim = whole_number(dim, "dim")
        if dim > self.cutoff + 1:
            raise InputError(f"dim is {dim}; give at most {self.cutoff + 1}, the cut-off plus 1.")
        require_room((len(self._labels), dim, dim), "The dense effects", "Use .diagonals.")
        effects = self._model.expand(self._at_knots, np.arange(dim))[..., None] * np.eye(dim)
        return POVM._trusted(effects.astype(complex), self._labels)

    def interval(
        self,
        function: Callable[[RealArray], ArrayLike] | None = None,
        confidence: float = 0.95,
        *,
        samples: int = 100,
        seed: Seed = None,
    ) -> Interval:
        """Return a bootstrap interval for ``diagonals``, or for a function of them.

        It holds the shot noise and the bias of the smoothing, so it need not be centred on its
        value. Entries that are not ``informed`` get the interval from 0 to 1.

        Args:
            function: Takes an array like ``diagonals``, and returns a number or an array.
            confidence: The probability for each entry.
            samples: The number of refits, which ``joblib.parallel_config`` can spread.
            seed: An integer or a NumPy generator.

        Warns:
            QMTWarning: If ``function`` depends on entries that are not informed, the response is
                sharper than the probes resolve, or the counts scatter more than shot noise.
        """
        confidence = fraction(confidence, "confidence")
        if function is not None and not callable(function):
            raise InputError(f"function is {function!r}; give a function of the diagonals.")
        samples = whole_number(samples, "samples", minimum=20, maximum=MAX_SAMPLES)
        rng = generator(seed)
        shape = len(self._labels), self.cutoff, samples if function is None else 4
        require_room(shape, "The refits", "Give a function, or leave out the brightest probes.")
        with serial_blas:
            fit = LooseFit.build(self._model, self._counts)
        return counter_interval(
            fit, self._diagonals, self.informed, function, confidence, samples, rng
        )

    def table(self) -> ResultTable:
        """Return the resolution and each outcome's probability, by informed photon number.

        In bright light it lists only the knots, between which the effects are linear.
        """
        photons, diagonals = self._listed
        rows = photons[is_informed := self.informed[photons]]
        pairs = zip(self._labels, diagonals[:, is_informed].tolist(), strict=True)
        columns = {f"P({label})": chances for label, chances in pairs}
        return ResultTable(
            {"Photons": rows.tolist(), "Resolution": self.resolution[rows].tolist(), **columns}
        )

    def _summary(self) -> Summary:
        shots = self._model.shots[self._model.shots > 0]
        expected = self._predicted[self._model.shots > 0]
        variances = expected * (1 - expected) / shots[:, None]
        noise = float(np.sqrt(variances.mean()))
        means = self.mean_photon_numbers
        facts = [
            ("Probes", f"{len(shots):,}, of {means.min():.3g} to {means.max():.4g} photons"),
            ("Pulses", f"{shots.sum():,}"),
            ("Cut-off", counted(self.cutoff, "photon")),
            ("Informed photon numbers", _ranges(self.informed)),
            ("Smoothing", f"{self._smoothing:.3g}"),
            ("RMS residual", f"{self.rms_residual:.2g} (shot noise: {noise:.2g})"),
        ]
        whole = self.table()
        rows = shortened(whole._chosen(range(len(whole)), 2 + _SHOWN), "photon number")
        notes = [
            "Each row averages over about as many photon numbers as its resolution. Outside the "
            "informed ones, the values come from the smoothing and are not measurements."
        ]
        # No probe's squared residual varies more than one Gaussian's does, if counts are large.
        per_probe = variances.sum(axis=1)
        excess = (self.rms_residual**2 - noise**2) * variances.size
        warnings = []
        if excess > 3 * np.sqrt(2) * np.linalg.norm(per_probe + 1 / shots**2):
            warnings.append(
                "The residual is larger than shot noise explains. Errors in the probes' "
                "intensities, drift or too much smoothing are likely."
            )
        title = f"Photon counter with {counted(len(self._labels), 'outcome')}"
        summary = Summary(title, facts, notes=notes, warnings=warnings, **rows)
        order = "Outcomes, in order", listing(self._labels)
        return summary if self._reading is None else self._reading.added_to(summary, order)

    def __repr__(self) -> str:
        return f"<PhotonCounterResult: {len(self._labels)} outcomes, cut-off {self.cutoff}>"


def reconstruct_photon_counter(
    mean_photon_numbers: ArrayLike | TomographyData,
    counts: ArrayLike | None = None,
    *,
    cutoff: int | None = None,
    smoothing: float | Literal["auto"] = "auto",
    outcome_labels: Iterable[object] | None = None,
    seed: Seed = 0,
) -> PhotonCounterResult:
    r"""Find ``P(outcome | photons)`` of a phase-insensitive detector from coherent probes.

    The fit minimises the squared residuals of the frequencies, weighted by each probe's pulses,
    plus ``smoothing`` times $\sum_{j,k} (k + 1) (P(j \mid k + 1) - P(j \mid k))^2$, over
    probability distributions.

    Args:
        mean_photon_numbers: Each probe's ``|α|²``, or the data of a table of them from
            ``read_counts``, which hold the counts too.
        counts: Whole numbers of shape ``(probes, outcomes)``, the outcome "no click" included.
        cutoff: The largest photon number. The default covers the brightest probe.
        smoothing: A positive weight, or ``"auto"`` to choose it by cross-validation.
        outcome_labels: One name per outcome. The default is their numbers.
        seed: Fixes the folds of the cross-validation.

    Raises:
        SolverError: If the fit cannot be proven to be at its optimum.

    Example:
        >>> import numpy as np
        >>> means = np.linspace(0, 8, 17)
        >>> dark = np.rint(1e6 * np.exp(-0.6 * means))  # No click, at an efficiency of 60%.
        >>> result = qmt.reconstruct_photon_counter(means, np.column_stack([dark, 1e6 - dark]))
        >>> result.diagonals[1, :3].round(2)  # The chance of a click from 0, 1 and 2 photons.
        array([0.  , 0.6 , 0.84])
    """
    reading = None
    if isinstance(mean_photon_numbers, TomographyData):
        data = mean_photon_numbers
        if not isinstance(data.probes, Intensities) or counts is not None:
            raise InputError("Give data from a table of mean photon numbers, and no other counts.")
        mean_photon_numbers, counts = data.probes.mean_photon_numbers, data.counts
        reading = data._reading
        outcome_labels = data.outcome_labels if outcome_labels is None else outcome_labels
    if counts is None:
        raise InputError("counts is missing; give one row for each mean photon number.")
    means = frozen(_read_means(mean_photon_numbers))
    table = count_table(counts, len(means))
    shots, outcomes = table.sum(axis=1), table.shape[1]
    if outcomes < 2:
        raise InputError("counts has one column; give one per outcome, 'no click' included.")
    names = range(outcomes) if outcome_labels is None else outcome_labels
    labels, rng = distinct_labels(names, "outcome_labels", outcomes), generator(seed)
    automatic = isinstance(smoothing, str) and smoothing == "auto"
    if not automatic and not (isinstance(smoothing, Real) and 0 < smoothing < np.inf):
        raise InputError(
            f"smoothing is {smoothing!r}; give 'auto' or a positive number. Without smoothing, "
            "very different effects fit equally well."
        )
    intensities = len(np.unique(means[shots > 0]))
    if intensities < (_FEWEST_TO_VALIDATE if automatic else 2):
        raise InputError(
            f"The number of different intensities with counts is {intensities}. Give at least "
            f"{_FEWEST_TO_VALIDATE}, or at least 2 and a number for smoothing."
        )
    if cutoff is None:
        cutoff = _cutoff_for(means, _DEFAULT_TAIL)
    cutoff = whole_number(cutoff, "cutoff")
    _require_cutoff(means, cutoff, "Raise cutoff, or leave out the brightest probes.")
    require_room((2, cutoff), "The photon numbers", "Check the units of the means.")
    frequencies = table / np.maximum(shots, 1)[:, None]
    knots = resolved_knots(means, shots, frequencies, cutoff)
    require_room((outcomes + 4, len(knots), len(knots)), "The fit", "Join some outcomes.")
    model = CounterModel.build(means, shots, knots)
    if automatic:
        with progress(None, "Cross-validation") as bar:
            smoothing = model.cross_validate(frequencies, rng, bar.update)
    result = PhotonCounterResult(model, table, float(smoothing), labels)
    result._reading = reading
    return result


def _read_means(values: ArrayLike) -> RealArray:
    means = np.atleast_1d(complex_array(values, "mean_photon_numbers"))
    if means.ndim != 1 or means.size == 0:
        raise InputError(f"mean_photon_numbers has shape {means.shape}; give one per probe.")
    if (wrong := (means.imag != 0) | (means.real < 0) | (means.real > 1e9)).any():
        raise InputError(
            f"mean_photon_numbers[{wrong.argmax()}] is {np.real_if_close(means[wrong][0])}; give "
            "|α|², a real number from 0 to 1e9, and not the amplitude α."
        )
    return means.real.copy()


def _read_knots(knots: IntArray, diagonals: RealArray) -> IntArray:
    if knots.shape != diagonals.shape[1:] or knots[0] or (np.diff(knots) <= 0).any():
        raise InputError("The knots must rise from 0, with one for each column of the diagonals.")
    require_room((2, int(knots[-1])), "The photon numbers", "Check the knots.")
    return knots


def _cutoff_for(means: RealArray, tail: float) -> int:
    from scipy.special import pdtrik

    return max(1, int(np.ceil(pdtrik(1 - tail, max(means.max(), tail)))))


def _require_cutoff(means: RealArray, cutoff: int, remedy: str) -> None:
    if cutoff < (needed := _cutoff_for(means, _LARGEST_TAIL)):
        raise InputError(
            f"Light of {means.max():.6g} photons on average needs a cut-off of at least {needed}, "
            f"and it is {cutoff}. {remedy}"
        )


def _ranges(mask: NDArray[np.bool_]) -> str:
    """Write the true positions as in ``"0 to 12, 40 to 61"``."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    parts = [f"{a} to {b - 1}" if b > a + 1 else str(a) for a, b in edges]
    return (
        ", ".join([*parts[:_SHOWN], "...", parts[-1]] if len(parts) > 2 * _SHOWN else parts)
        or "none"
    )
