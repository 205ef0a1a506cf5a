"""The distance between two objects, without what ptychography cannot determine."""

import numpy as np
import xarray as xr
from scipy import fft

from sparsense.recovery.phase.ptychography.gauge import well_lit


def object_error(result: xr.Dataset, reference: xr.DataArray, region: xr.Dataset | None = None) -> float:
    """Relative error in dB where `region` is lit, at the best shift, phase ramp and scale."""
    light = (result if region is None else region).illumination
    image, truth = (
        a.interp(y=light.y, x=light.x, method="nearest").fillna(0).values for a in (result.object, reference)
    )
    lit = well_lit(light.values) & (image != 0) & (truth != 0)
    y, x = np.indices(image.shape)
    ky, kx = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in image.shape), indexing="ij")
    for _ in range(12):  # Gauss-Newton on a shift and a ramp
        image = image * np.vdot(image[lit], truth[lit]) / np.vdot(image[lit], image[lit])
        slopes = [fft.ifft2(1j * k * fft.fft2(image)) for k in (ky, kx)]
        columns = np.array([a[lit] for a in (*slopes, 1j * y * image, 1j * x * image, 1j * image)])
        step = np.linalg.solve(
            (columns.conj() @ columns.T).real, (columns.conj() @ (truth - image)[lit]).real
        )
        image = fft.ifft2(fft.fft2(image) * np.exp(1j * (ky * step[0] + kx * step[1])))
        image *= np.exp(1j * (step[2] * y + step[3] * x + step[4]))
    return float(20 * np.log10(np.linalg.norm((image - truth)[lit]) / np.linalg.norm(truth[lit])))
