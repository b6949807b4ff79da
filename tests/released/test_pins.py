"""A seed gives the numbers that were pinned for it."""

import json

import numpy as np
import pytest
from released import pins

PINNED = json.loads(pins.PATH.read_text())


@pytest.mark.filterwarnings("ignore::qmt_plugin.QMTWarning")
@pytest.mark.parametrize("name", pins.ENGINES)
def test_an_engine_gives_its_pinned_values_and_error_bars(name):
    np.testing.assert_allclose(pins.ENGINES[name](), PINNED[name], rtol=1e-5, atol=1e-7)
