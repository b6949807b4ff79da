import numpy as np
import pytest
from truth import flipped, sampled

import qmt_plugin as qmt

IDEAL = qmt.povms.random(2, 2, rank=1, seed=1)
DATA = sampled(flipped(IDEAL), qmt.probes.pauli(1), 1000, seed=2)


def images(figure):
    return [np.asarray(image.get_array()) for ax in figure.axes for image in ax.images]


def test_figure_holds_effects_ideal_difference_and_channel():
    result = qmt.reconstruct(DATA, ideal=IDEAL)
    expected = [
        part(matrix)
        for fit, ideal in zip(result.povm.effects, IDEAL.effects, strict=True)
        for matrix in (fit, ideal, fit - ideal)
        for part in (np.real, np.imag)
    ]
    perfect = qmt.measurement_channel(IDEAL, IDEAL)
    expected += [result.channel(), perfect, result.channel() - perfect]
    figure = qmt.plot(result)
    for drawn, matrix in zip(images(figure), expected, strict=True):
        np.testing.assert_allclose(drawn, matrix)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert len(images(qmt.plot(result, "channel"))) == 3


def test_without_an_ideal_only_the_effects_are_drawn():
    assert len(images(qmt.plot(qmt.reconstruct(DATA)))) == 4
    assert len(images(qmt.plot(qmt.povms.sic(3)))) == 16


def test_labels_are_not_read_as_formulas():
    assert qmt.plot(qmt.POVM(IDEAL.effects, [r"$\nope$", "b"]))._repr_png_().startswith(b"\x89PNG")


def test_other_objects_are_refused():
    with pytest.raises(qmt.InputError, match="dict cannot be plotted"):
        qmt.plot({})
