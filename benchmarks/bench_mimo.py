"""Channel estimation with default settings, beside interpolation and LMMSE."""

import tracemalloc

import numpy as np
from common import DATA, figure, heading, run, timed
from scipy import fft

from sparsense.apps.mimo import estimate_channel
from sparsense.datasets import read_pilots, simulate_mimo
from sparsense.datasets.simulators.noise import complex_normal

SNRS = (0, 10, 20)
# NMSE in dB of estimators given the true covariances, as published with the data. They need 600
# further drops from Sionna, so they are not run here.
KRONECKER = {"a": (-11.2, -18.7, -27.8), "c": (-11.2, -18.8, -26.5), "d": (-13.4, -17.8, -23.4)}
GENIE = {"a": (-15.2, -23.8, -33.0), "c": (-17.6, -26.2, -35.5), "d": (-18.1, -26.0, -35.3)}


def nmse(estimate, truth):
    return 20 * np.log10(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def observe(channel, snr, rng, antennas=slice(None)):
    pilots = np.full(channel.shape, np.nan, complex)
    level = np.sqrt(np.mean(np.abs(channel) ** 2, axis=(-2, -1), keepdims=True)) * 10 ** (-snr / 20)
    pilots[..., antennas, ::8] = (channel + level * complex_normal(rng, *channel.shape))[..., antennas, ::8]
    return pilots


def interpolate(pilots):
    def line(row):
        seen = np.flatnonzero(~np.isnan(row))
        return np.interp(np.arange(len(row)), seen, row[seen])

    return np.apply_along_axis(line, -1, pilots)


def drops(name):
    return np.load(DATA / f"mimo/cdl_{name}.npz")["H"]


def measured_cdl():
    heading("CDL, 64 x 512, every 8th subcarrier, 8 drops x 2 noise draws: NMSE in dB")
    rng, gains = np.random.default_rng(100), []
    for name in KRONECKER:
        channel = np.concatenate([drops(name)] * 2)
        crooked = channel * np.exp(2j * np.pi * rng.random((64, 1)))
        for snr, lmmse, genie in zip(SNRS, KRONECKER[name], GENIE[name], strict=True):
            pilots = observe(channel, snr, rng)
            result = estimate_channel(pilots)
            ours, half = nmse(result.channel, channel), np.sort(rng.choice(64, 32, replace=False))
            figure(f"CDL-{name.upper()}, {snr} dB, {ours - genie:.1f} dB from the genie", ours, "<", lmmse)
            others = {
                "linear": nmse(interpolate(pilots), channel),
                "hihtp": nmse(estimate_channel(pilots[:2], method="hihtp").channel, channel[:2]),
                "half the antennas": nmse(
                    estimate_channel(observe(channel[:8], snr, rng, half)).channel, channel[:8]
                ),
                "uncalibrated": nmse(estimate_channel(observe(crooked[:4], snr, rng)).channel, crooked[:4]),
                "noise error": 10 * np.log10(float(result.noise_variance.mean())) + snr,
            }
            print("  " + ", ".join(f"{key} {value:.1f}" for key, value in others.items()))
            gains.append(lmmse - ours)
    figure("mean gain over the space x frequency LMMSE", np.mean(gains), ">=", 2)


def measured_rays():
    heading("Ray-traced factory, 40 users, 64 x 1024 at 120 kHz, every 8th subcarrier")
    users = (DATA / "mimo/rt_factory60/Info_BM.txt").read_text().split("<ue>")
    rays = np.array([np.array(user.split(), float).reshape(-1, 7) for user in users if user.strip()])[::7]
    gain = 10 ** ((rays[..., 2] - 30) / 20) * np.exp(1j * np.radians(rays[..., 0]))
    sine = np.cos(np.radians(rays[..., 6])) * np.sin(np.radians(rays[..., 5]))
    across = np.exp(1j * np.pi * np.arange(64)[:, None] * sine[:, None])
    channel = (
        across * gain[:, None] @ np.exp(-2j * np.pi * rays[..., 1, None] * (np.arange(1024) - 512) * 120e3)
    )
    for snr in SNRS:
        result = estimate_channel(observe(channel, snr, np.random.default_rng(100)), subcarrier_spacing=120e3)
        late = np.abs(result.delay.values[:, None] - rays[..., 1, None]) * 1e9
        off = np.abs(result.angle.values[:, None] - np.degrees(np.arcsin(sine))[..., None])
        nearest = np.nanargmin(late / 8 + off / 2, axis=2)[..., None]
        errors = [np.median(np.take_along_axis(error, nearest, 2)) for error in (late, off)]
        figure(
            f"{snr} dB: NMSE; median error over all paths {errors[0]:.3f} ns, {errors[1]:.3f} degrees",
            nmse(result.channel, channel),
        )


def measured_csi():
    heading("UbiLocate CSI, every 4th tone given: error on the others in dB")
    csi = read_pilots(
        DATA / "mimo/ubilocate/csi_data.mat", axes="packet,subcarrier,antenna,stream"
    ).pilots.values
    pilots = np.where(np.arange(256) % 4 == 0, csi, np.nan)
    held = ~np.isnan(csi) & np.isnan(pilots)
    ours = nmse(estimate_channel(pilots).channel.values[held], csi[held])
    figure("sparsense beside linear interpolation", ours, "<", nmse(interpolate(pilots)[held], csi[held]))


def measured_speed():
    heading("Time for one 64 x 512 channel, over that of scipy.fft's fft2 and ifft2 of it")
    for name in KRONECKER:
        for snr in SNRS:
            ratios = []
            for channel in drops(name)[:4].astype(complex):
                pilots = observe(channel, snr, np.random.default_rng(100))
                ours = timed(lambda pilots=pilots: estimate_channel(pilots), 3)[1]
                ratios.append((ours, ours / timed(lambda h=channel: fft.ifft2(fft.fft2(h)), 30)[1]))
            seconds, ratio = np.median(ratios, axis=0)
            figure(f"CDL-{name.upper()}, {snr} dB ({seconds * 1e3:.0f} ms)", ratio, "<=", 200)


def memory():
    heading("Peak traced memory")
    for shape in ((64, 512), (128, 2048), (256, 4096)):
        pilots = simulate_mimo(*shape, rng=100).pilots
        tracemalloc.start()
        estimate_channel(pilots)
        figure(f"{shape}: bytes for each entry", tracemalloc.get_traced_memory()[1] / pilots.size)
        tracemalloc.stop()


if __name__ == "__main__":
    run(measured_cdl, measured_rays, measured_csi, measured_speed, memory)
