import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit.transpiler import CouplingMap
from readout_truth import detector, kron, probe_shots
from scipy.spatial.distance import pdist
from truth import flipped, sampled

import qmt_plugin as qmt

IDEAL = qmt.povms.random(2, 2, rank=1, seed=1)
DATA = sampled(flipped(IDEAL), qmt.probes.pauli(1), 1000, seed=2)


def images(figure):
    return [np.asarray(image.get_array()) for ax in figure.axes for image in ax.images]


def chart(figure, label):
    (ax,) = [ax for ax in figure.axes if ax.get_ylabel().startswith(label)]
    return ax


def points(ax):
    """The values of each series."""
    return np.array([series.lines[0].get_ydata() for series in ax.containers], dtype=float)


def floor(ax):
    return ax.patches[0].get_data().values


def names(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_the_effects_and_the_channel_are_drawn_with_their_errors():
    result = qmt.reconstruct(DATA, ideal=IDEAL)
    fit, perfect = result.povm.effects, qmt.measurement_channel(IDEAL, IDEAL)
    expected = {
        "effects": [*fit.real, *fit.imag, *(fit - IDEAL.effects).real, *(fit - IDEAL.effects).imag],
        "channel": [result.channel(), perfect, result.channel() - perfect],
    }
    for kind, matrices in expected.items():
        for drawn, matrix in zip(images(qmt.plot(result, kind)), matrices, strict=True):
            np.testing.assert_allclose(drawn, matrix)


def test_a_readout_opens_with_its_assignment_matrix_and_goes_on_to_each_qubit():
    qubits = [detector(0.02, 0.09), detector(0.01, 0.03, tilt=0.2, azimuth=1)]
    experiment = qmt.MeasurementTomography([7, 4])
    result = experiment.run(qmt.SimulatedDetector(qmt.ProductPOVM(qubits)), shots=40_000, seed=1)
    figure = qmt.plot(result)
    truth = kron([one.assignment_matrix() for one in qubits])
    np.testing.assert_allclose(images(figure)[0], truth, atol=0.003)
    cells = [text.get_text().split("\n± ") for text in figure.axes[0].texts]
    values, errors = np.array(cells, dtype=float).T
    assert np.abs((values - truth.ravel()) / errors).max() < 4
    assert errors.max() < 0.002

    flips = [[one.assignment_matrix()[1 - state, state] for one in qubits] for state in (0, 1)]
    np.testing.assert_allclose(points(chart(figure, "flips")), flips, atol=0.003)
    tilts, crosstalk = chart(figure, "tilt"), chart(figure, "crosstalk")
    np.testing.assert_allclose(points(tilts), [[0, 0.2]], atol=0.006)
    assert 0 < floor(tilts).max() < 0.01
    assert (points(crosstalk) < 2 * floor(crosstalk)).all()
    assert names(crosstalk.xaxis) == ["7", "4"]


def test_a_devices_noise_floors_hold_most_qubits_that_have_flips_alone():
    rng, width = np.random.default_rng(1), 200
    up, down = rng.uniform(0.002, 0.03, width), rng.uniform(0.01, 0.2, width)
    experiment = qmt.ReadoutCalibration(range(width))
    figure = qmt.plot(experiment.analyze(probe_shots(experiment.probes, up, down, 1000, rng)))
    assert figure.subfigs[0].get_suptitle().startswith("Readout of")
    assert chart(figure, "flips").get_yscale() == "symlog"
    np.testing.assert_allclose(points(chart(figure, "flips")), [up, down], atol=0.03)
    for label in ("tilt", "crosstalk"):
        ax = chart(figure, label)
        assert 0.01 < (points(ax) > floor(ax)).mean() < 0.1


@pytest.mark.parametrize(
    ("couplings", "has_links"),
    [
        (CouplingMap.from_heavy_hex(7), True),
        (CouplingMap.from_grid(10, 12), True),
        (CouplingMap.from_full(30), False),
    ],
    ids=["heavy hexagons", "square", "all to all"],
)
def test_the_map_keeps_qubits_apart(couplings, has_links):
    matrices = dict.fromkeys(range(couplings.size()), ((0.99, 0.03), (0.01, 0.97)))
    model = qmt.ReadoutModel.from_assignment(matrices, coupling_map=couplings.get_edges())
    links, dots = qmt.plot(model).axes[0].collections
    assert pdist(dots.get_offsets()).min() > 0.6
    assert bool(links.get_segments()) == has_links


def test_states_have_their_names():
    for ideal, expected in (
        (qmt.povms.bell(), ["Φ+", "Φ−", "Ψ+", "Ψ−"]),
        (qmt.povms.pauli_basis("XY"), ["+r", "+l", "-r", "-l"]),
    ):
        result = qmt.reconstruct(sampled(ideal, qmt.probes.pauli(2), 100, seed=1), ideal=ideal)
        assert names(qmt.plot(result, "assignment").axes[0].xaxis) == expected


def test_without_an_ideal_only_the_effects_are_drawn():
    assert len(images(qmt.plot(qmt.reconstruct(DATA), "effects"))) == 4
    assert len(images(qmt.plot(qmt.povms.sic(3)))) == 16


def test_a_figure_belongs_to_pyplot_and_a_report_leaves_none(tmp_path):
    qmt.report(IDEAL, tmp_path / "page.html")
    assert not plt.get_fignums()
    figure = qmt.plot(IDEAL)
    assert plt.gcf() is figure
    plt.close(figure)
    assert not plt.get_fignums()


@pytest.mark.slow
def test_a_notebook_shows_each_figure_once(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    install = ["-m", "ipykernel", "install", "--name", "qmt", "--prefix", tmp_path]
    subprocess.run([sys.executable, *install], check=True, capture_output=True)
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "share" / "jupyter"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = {
        "import qmt_plugin as qmt, matplotlib.pyplot as plt; sic = qmt.povms.sic(2)": 0,
        "qmt.plot(sic)": 1,
        "figure = qmt.plot(sic)": 1,
        "figure": 1,
        "qmt.plot(sic); qmt.plot(sic); plt.show()": 2,
        "qmt.report(sic, 'page.html')": 0,
    }
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)])
    NotebookClient(notebook, kernel_name="qmt").execute(cwd=tmp_path)
    shown = [sum("image/png" in o.get("data", ()) for o in c.outputs) for c in notebook.cells]
    assert shown == list(cells.values())


def test_labels_are_not_read_as_formulas():
    assert qmt.plot(qmt.POVM(IDEAL.effects, [r"$\nope$", "b"]))._repr_png_().startswith(b"\x89PNG")


def test_other_objects_are_refused():
    with pytest.raises(qmt.InputError, match="dict cannot be plotted"):
        qmt.plot({})
