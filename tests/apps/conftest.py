import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from sparsense.operators.plane_wave import unit_vectors


def _largest_angle(result, azimuth, elevation):
    """The largest angle in degrees between a true direction and its match."""
    truth, found = (
        unit_vectors(np.asarray(azimuth), np.asarray(elevation)),
        unit_vectors(result.azimuth, result.elevation),
    )
    assert len(found) == len(truth)
    distance = np.linalg.norm(truth[:, None] - found, axis=2)
    return np.degrees(distance[linear_sum_assignment(distance)].max())


@pytest.fixture
def error():
    """For tests of direction finding."""
    return _largest_angle
