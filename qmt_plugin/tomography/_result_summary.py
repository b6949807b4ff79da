"""The summary and the table of a ``TomographyResult``."""

from typing import Any

import numpy as np

from qmt_plugin.operators._distances import operational_interval
from qmt_plugin.operators._linalg import TOLERANCE, inner, spectral_norms, traces
from qmt_plugin.operators._readout import flip_probabilities, marginal_effects, tilt_vector
from qmt_plugin.preparation._preparation import truth_fact
from qmt_plugin.preparation._probes import UNMEASURED_GATES
from qmt_plugin.summaries._result_table import ResultTable
from qmt_plugin.summaries._summary import Summary, counted, misreads, percent, rounded_up, shortened
from qmt_plugin.tomography._data import TomographyData
from qmt_plugin.tomography._estimators import METHODS

# A few samples of the noise are enough to tell a tilt of so many standard errors.
_SAMPLES, _CLEAR_TILT, _MOST_SAMPLED_QUBITS = 30, 4, 5


def describe(result: Any) -> Summary:
    """Return the figures that a physicist looks at first."""
    povm, bound, prepared = result.povm, result.error_bound(0.95), result._prepared
    system = counted(povm.num_qubits, "qubit") if povm.num_qubits else f"dimension {povm.dim}"
    if result.physical_qubits:
        system += f" {list(result.physical_qubits)}"
    facts = [("Error bound", f"{rounded_up(bound)} in operational distance, at 95% confidence")]
    if result.ideal is not None:
        lower, upper = operational_interval(povm, result.ideal)
        span = f"{upper:.4f}" if upper - lower < 1e-9 else f"{lower:.4f} to {upper:.4f}"
        facts.append(("Distance to ideal", f"{span} (operational), which shot noise inflates"))
    if (fidelity := result.assignment_fidelity) is not None:
        basis = "computational" if result.ideal is None else "ideal"
        facts.append(("Assignment fidelity", f"{fidelity:.4f} in the {basis} basis"))
    test = None if result._fixed_shot_fit is None else result.goodness_of_fit
    if test is not None:
        facts.append(("Fit test", test._verdict))
    facts += [*origin_facts(result), ("Method", _method_line(result))]

    notes, warnings = [], []
    if unseen := int((result.data.counts.sum(axis=0) == 0).sum()):
        warnings.append(f"{unseen} of the {povm.num_outcomes} outcomes never occurred.")
    if result.data.adapted_from:
        notes.append("The bound and the fit test use only the probes of the adaptive step.")
    advice = 'For error bars, call .interval("effects"), or pass it a function of the POVM.'
    if result._is_readout:
        advice = ".diagnostics() gives each qubit's flips and tilt with intervals, and crosstalk."
    if bound >= 1:
        warnings.append("There are too few shots for a guarantee.")
        advice = "Take more shots. qmt.plan_shots says how many."
    if prepared is not None:
        warnings += [
            *prepared.preparation._doubts(),
            *([UNMEASURED_GATES] if prepared.has_circuits else []),
        ]
    if has_failed := test is not None and test._has_failed:
        warnings.append(
            "Shot noise does not explain these counts: preparation errors or drift are likely. "
            "The true error may exceed the bound and all error bars."
        )
        advice = "Look for drift: repeat the run, and compare."
        if prepared is None:
            advice = 'Give preparation="measured", or fit again with the real states as probes=.'
    elif prepared is None:
        notes.append("The bound counts shot noise alone: it assumes exact probes and no drift.")
    else:
        notes.append(
            "The bound counts shot noise, and the preparation's uncertainty and gauge. It assumes "
            "no drift. What leaked qubits read is part of the POVM."
        )
    verdict = (
        []
        if fidelity is None
        else [f"Basis states are misread in {percent(1 - fidelity)} of shots."]
    )
    if result._is_readout and test is not None:
        verdict += _worst_qubits(result)
    if bound < 1 and not has_failed:
        verdict.append(
            f"With 95% confidence, the POVM gives every probability to within {rounded_up(bound)}."
        )
    rows = shortened(effect_table(result), "outcome")
    title = f"Measurement tomography: {system}, {counted(povm.num_outcomes, 'outcome')}"
    summary = Summary(
        title,
        facts,
        notes=notes,
        warnings=warnings,
        verdict=" ".join(verdict),
        advice=advice,
        **rows,
    )
    data = result.data
    return summary if data._reading is None else data._reading.added_to(summary, *data._facts())


def origin_facts(result: Any) -> list[tuple[str, str]]:
    """Return the lines on the counts and on the probes."""
    name, text = truth_fact(result.preparation)
    factors = result.data.probes.factors
    are_pure = all(
        inner(factor.states, factor.states) > len(factor) * (1 - TOLERANCE) for factor in factors
    )
    text = text if are_pure or result.preparation else "as the probes' mixed states say"
    return [("Data", _data_line(result.data)), (name, text)]


def effect_table(result: Any) -> ResultTable:
    """Return a row for each outcome."""
    effects = result.povm.effects
    columns = {"Trace": traces(effects), "Top eigenvalue": spectral_norms(effects)}
    if result.ideal is not None:
        columns["Distance to ideal effect"] = spectral_norms(effects - result.ideal.effects)
    numbers = {name: column.tolist() for name, column in columns.items()}
    return ResultTable({"Outcome": result.povm.labels, **numbers})


def _method_line(result: Any) -> str:
    gap = result.optimality_gap
    certificate = "" if gap is None else f", within {rounded_up(max(gap, 1e-3))} of the optimum"
    return METHODS.get(result.method, f"{result.method} estimate") + certificate


def _data_line(data: TomographyData) -> str:
    shots = data.shots
    probes, total = counted(len(shots), "probe"), counted(int(shots.sum()), "shot")
    if data.sampling == "random":
        return f"{total}, drawn at random from {probes}"
    each = f"{shots[0]:,}" if shots.min() == shots.max() else f"{shots.min():,} to {shots.max():,}"
    return f"{probes}, {total} ({each} each)"


def _worst_qubits(result: Any) -> list[str]:
    """Name a readout's largest flip, and its largest tilt if that is beyond doubt."""
    places = range(result.povm.num_qubits)
    names = result.physical_qubits or places
    is_sampled = len(places) <= _MOST_SAMPLED_QUBITS
    # The weighted fit is that of the intervals, and far more precise for small flips.
    effects = result._unconstrained.effects if is_sampled else result._unbiased
    pairs = np.array([marginal_effects(effects, place) for place in places])
    flips = flip_probabilities(pairs).clip(0, 1)
    place, state = np.unravel_index(flips.argmax(), flips.shape)
    name = f"The worst qubit, {names[place]!r}," if len(places) > 1 else "The qubit"
    sentences = [f"{name} {misreads(int(state), flips.max())}."]
    if is_sampled:
        noise = result._unconstrained.noise(_SAMPLES, np.random.default_rng(0))
        errors = [np.std(marginal_effects(noise, place)[:, 0, 0, 1]) for place in places]
        is_clear = np.abs(pairs[:, 0, 0, 1]) > _CLEAR_TILT * np.array(errors)
        if (tilts := np.linalg.norm(tilt_vector(pairs), axis=1) * is_clear).any():
            sentences.append(f"Qubit {names[tilts.argmax()]!r} is tilted by {tilts.max():.2g} rad.")
    return sentences
