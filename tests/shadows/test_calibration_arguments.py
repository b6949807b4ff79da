import pytest

import qmt_plugin as qmt


@pytest.mark.parametrize("preparation", [False, "", "measured"])
def test_a_calibration_refuses_what_is_no_preparation(preparation):
    ideal, counts = qmt.povms.computational(1).effects[None], [[[9, 1]]] * 6
    with pytest.raises(qmt.InputError, match="give a Preparation"):
        qmt.ShadowCalibration([3], [ideal], [counts], backend="lab", preparation=preparation)
