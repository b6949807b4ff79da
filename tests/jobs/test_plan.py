import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmt_plugin.jobs._plan import first_revision_plan, plan
from qmt_plugin.jobs._runner import Limits


def assert_serves(jobs, shots, limits):
    given_shots = sum(np.bincount(job.rows, job.wanted, len(shots)) for job in jobs)
    assert given_shots.tolist() == shots.tolist()
    for job in jobs:
        assert 0 < job.wanted.min() <= job.wanted.max() <= job.shots <= limits.shots
        assert len(job.rows) <= min(limits.circuits, limits.loaded_circuits)
        assert len(job.rows) * job.shots <= limits.executions


def taken(jobs):
    return sum(len(job.rows) * job.shots for job in jobs)


@pytest.mark.parametrize(
    ("shots", "max_shots", "most_waste"),
    [
        ([1000] * 6, 10**7, 1.0),
        ([10**4] * 6, 2113, 1.0),
        ([10**8], 10**9, 1.0),
        ([1] * 3, 1, 1.0),
        (np.random.default_rng(0).multinomial(1296000, [1 / 1296] * 1296), 10**7, 1.1),
        (np.random.default_rng(0).multinomial(10000, [1 / 6561] * 6561), 10**7, 1.1),
        ([10**6, 0, *[100] * 34], 10**7, 1.1),
    ],
)
def test_each_row_gets_its_shots_with_little_padding(shots, max_shots, most_waste):
    shots, limits = np.array(shots), Limits(shots=max_shots)
    jobs = plan(shots, limits)
    assert_serves(jobs, shots, limits)
    assert taken(jobs) <= most_waste * shots.sum()
    assert_serves(first_revision_plan(shots, limits), shots, limits)


@pytest.mark.parametrize(("unit", "is_exact"), [(15_625, True), (22_859, False)])
def test_padding_is_spared_only_where_circuits_stay_long(unit, is_exact):
    shots, limits = unit * np.array([2, 13, 19, 45]), Limits(shots=2000)
    jobs = plan(shots, limits, padding=0)
    assert_serves(jobs, shots, limits)
    assert (taken(jobs) == shots.sum()) == is_exact
    assert min(job.shots for job in jobs) > 500


@given(
    st.lists(st.integers(0, 3000), min_size=1, max_size=60).filter(any),
    st.builds(
        Limits,
        circuits=st.integers(5, 300),
        shots=st.integers(20, 5000),
        executions=st.integers(500, 10**5),
        loaded_circuits=st.integers(5, 300),
    ),
    st.booleans(),
)
def test_any_shots_fit_any_limits_with_a_tenth_of_padding_at_most(shots, limits, spread):
    shots = np.array(shots)
    jobs = plan(shots, limits, spread=spread)
    assert_serves(jobs, shots, limits)
    assert taken(jobs) <= 1.1 * shots.sum()


def test_no_job_exceeds_ten_million_executions():
    sizes = [taken([job]) for job in plan(np.full(36, 10**6), Limits())]
    assert sizes == [10**7, 10**7, 10**7, 6 * 10**6]
