import numpy as np

from qmt_plugin.operators._batched_bfgs import descend


def test_a_step_onto_a_singular_point_is_retried_shorter():
    """The first step from 0.5 ends at 0, and 1/x² + 10,000 x² is least at ±0.1."""

    def objective(points, _):
        inverse = np.linalg.inv(points[:, :, None])[:, 0]
        return (inverse**2 + 1e4 * points**2)[:, 0], 2e4 * points - 2 * inverse**3

    points, values = descend(objective, np.array([[0.5], [0.3]]), 100)
    np.testing.assert_allclose(np.abs(points), 0.1, atol=1e-6)
    np.testing.assert_allclose(values, 200)
