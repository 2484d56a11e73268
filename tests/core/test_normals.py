import numpy as np
import pytest
import scipy

from cclqr_gym.core import kernels
from cclqr_gym.core.normals import box_muller, standard_normal


def test_fast_normals_are_normal_and_independent():
    z = standard_normal(np.random.default_rng(0), 2, 1_000_001).astype(float)
    assert scipy.stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert (z > 3.5).mean() == pytest.approx(scipy.stats.norm.sf(3.5), rel=0.15)
    assert abs(np.corrcoef(z**2)[0, 1]) < 0.004


def test_the_compiled_normals_are_the_plain_ones():
    bits = np.random.default_rng(0).integers(-(2**31), 2**31, (2, 100_001), dtype=np.int32)
    bits[:, :4] = [[0, -1, 2**31 - 1, -(2**31)]]
    np.testing.assert_allclose(kernels.box_muller(bits), box_muller(bits), atol=5e-6)
