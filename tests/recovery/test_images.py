import numpy as np
import pytest
import pywt

from sparsense.datasets import open_result
from sparsense.operators import Fourier, InputWarning, RandomTransform
from sparsense.recovery import InputError, recover_image
from sparsense.recovery.images.prior import shrink

CAMERA = pywt.data.camera().reshape(64, 8, 64, 8).mean(axis=(1, 3))
RADIUS = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
RANDOM = RandomTransform((64, 64), 1300, rng=0)
FOURIER = Fourier((64, 64), (np.random.default_rng(0).random((64, 64)) < 0.6 - RADIUS) | (RADIUS < 0.05))


def psnr(estimate, truth=CAMERA):
    return 10 * np.log10(255**2 / np.mean(np.abs(estimate - truth) ** 2))


def total_variation(A, y):
    """Chambolle and Pock's iteration, for orthonormal rows."""
    x = ahead = (A.H @ y).reshape(64, 64)
    dual = np.zeros((2, 64, 64), x.dtype)
    for _ in range(500):
        dual += np.array([np.roll(ahead, -1, axis) - ahead for axis in (0, 1)]) / 24
        dual /= np.maximum(1, np.linalg.norm(dual, axis=0))
        moved = x + 3 * (dual[0] - np.roll(dual[0], 1, 0) + dual[1] - np.roll(dual[1], 1, 1))
        moved += (A.H @ (y - A @ moved.ravel())).reshape(64, 64)
        x, ahead = moved, 2 * moved - x
    return x


@pytest.mark.parametrize("shape", [(9, 14), (30,), (5, 1, 6), (4, 5, 3)])
def test_shrinkage_keeps_an_image_without_a_threshold_and_commutes_with_a_phase(shape):
    image = np.random.default_rng(0).standard_normal(shape)
    np.testing.assert_allclose(shrink(image, 1e-12), image, atol=1e-9)
    np.testing.assert_allclose(shrink(1j * image, 0.5), 1j * shrink(image, 0.5), atol=1e-12)


@pytest.mark.parametrize("noise", [0, 10])
@pytest.mark.parametrize("A", [RANDOM, FOURIER], ids=["random", "fourier"])
def test_a_photograph_is_better_than_by_total_variation(A, noise):
    y = A @ CAMERA.ravel() + noise * np.random.default_rng(1).standard_normal(A.shape[0])
    found = recover_image(A, y, (64, 64))
    assert found.verdict == "ok" and psnr(found.x) > psnr(total_variation(A, y)) + 0.5


def test_what_is_known_of_the_image_helps_and_a_complex_one_keeps_its_phase():
    y = FOURIER @ CAMERA.ravel()
    free, real, positive = (
        recover_image(FOURIER, y, (64, 64), **o).x for o in ({}, {"real": True}, {"nonnegative": True})
    )
    assert real.dtype == float and positive.min() >= 0 and psnr(real) > psnr(free) + 1
    turned = CAMERA * np.exp(2j * np.linspace(0, 1, 64))
    assert psnr(recover_image(FOURIER, FOURIER @ turned.ravel(), (64, 64)).x, turned) > 27


def test_scale_precision_and_a_matrix_of_zeros_and_ones():
    small = CAMERA[::2, ::2]
    A = np.random.default_rng(0).integers(2, size=(500, 1024)).astype(np.float32)
    y = A @ small.ravel().astype(np.float32)
    found = recover_image(A, y, (32, 32)).x
    assert found.dtype == np.float32 and psnr(found, small) > 27
    assert psnr(recover_image(A * 1e-9, y * 1e9, (32, 32)).x / 1e18, small) == pytest.approx(
        psnr(found, small), abs=0.3
    )
    assert not recover_image(A, 0 * y, (32, 32)).x.any()


def test_outliers_too_few_measurements_and_a_wrong_shape():
    y = RANDOM @ CAMERA.ravel()
    y[[5, 700]] += 5000
    with pytest.warns(InputWarning, match="2 gross outlier"):
        assert psnr(recover_image(RANDOM, y, (64, 64)).x) > 30
    with pytest.warns(InputWarning, match="left out"):
        noise = np.random.default_rng(0).standard_normal(4096)
        assert recover_image(RANDOM, RANDOM @ noise, (64, 64)).verdict == "doubtful"
    with pytest.raises(InputError, match="4096 pixels"):
        recover_image(RANDOM, y, (64, 60))


def test_command(cli, refused):
    A, small = np.random.default_rng(0).standard_normal((400, 768)), CAMERA[:48:2, ::2]
    np.savez("a.npz", A=A, y=A @ small.ravel())
    assert (
        "left out" in cli("recover", "a.npz", "--model", "image:24x32", "-o", "a.nc", "--plot", "a.png").out
    )
    assert psnr(open_result("a.nc").x.values, small) > 27
    assert "768 pixels" in refused("recover", "a.npz", "--model", "image:32x32")
    assert "rows and columns" in refused("recover", "a.npz", "--model", "image:768")
    assert "--method" in refused("recover", "a.npz", "--model", "image:24x32", "--method", "htp")
