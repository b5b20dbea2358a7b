import numpy as np
import pytest

from backbench.drivers.filters import convolve, convolve_cyclic, soften_edges


@pytest.mark.parametrize(("samples", "taps"), [(40, 33), (1024, 1), (5000, 32), (993 * 2 + 31, 32)])
def test_convolution_agrees_with_numpy(samples, taps):
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(2, samples, 2)) @ [1, 1j], rng.normal(size=taps)
    assert np.allclose(
        convolve(rows, weights), [np.convolve(row, weights, "valid") for row in rows], atol=1e-4
    )
    assert np.allclose(convolve_cyclic(rows, np.array([0, 0, 1.0])), np.roll(rows, 1, axis=1), atol=1e-5)


@pytest.mark.parametrize("cycles_per_sample", [0.003, 0.1, 0.25, 0.39])
def test_soft_edges_keep_the_carrier_the_peak_and_the_timing(cycles_per_sample):
    envelope = np.repeat([[0, 1, -1j, 0], [1, 0, 0.5, 0]], 300, axis=1)
    frame = envelope * np.exp(2j * np.pi * cycles_per_sample * np.arange(1200))
    soft = soften_edges(frame, cycles_per_sample)
    assert np.allclose(soft[:, 400:500], frame[:, 400:500], atol=1e-5)
    assert np.abs(soft).sum(axis=0).max() < 1.5 + 1e-5
    assert np.abs(soft[0, 299]) + np.abs(soft[0, 300]) == pytest.approx(1, abs=1e-5)
    assert 0.3 < np.abs(soft[0, 299]) < 0.5
