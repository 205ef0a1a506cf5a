"""Channel estimation with default settings, beside interpolation and LMMSE."""

import tracemalloc
import warnings

import numpy as np
import stress_mimo
from common import DATA, figure, heading, run, timed
from scipy import fft
from stress import REPORTED

from sparsense.apps.mimo import estimate_channel
from sparsense.datasets import read_pilots, simulate_mimo
from sparsense.datasets.simulators.noise import complex_normal
from sparsense.operators import InputWarning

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


def drops(name):
    return np.load(DATA / f"mimo/cdl_{name}.npz")["H"]


def measured_cdl():
    heading("CDL, 64 x 512, every 8th subcarrier, 8 drops x 2 noise draws: NMSE in dB")
    rng, gains, gaps = np.random.default_rng(100), [], []
    for name in KRONECKER:
        channel = np.concatenate([drops(name)] * 2)
        crooked = channel * np.exp(2j * np.pi * rng.random((64, 1)))
        for snr, lmmse, genie in zip(SNRS, KRONECKER[name], GENIE[name], strict=True):
            pilots = observe(channel, snr, rng)
            result = estimate_channel(pilots)
            ours, half = nmse(result.channel, channel), np.sort(rng.choice(64, 32, replace=False))
            figure(f"CDL-{name.upper()}, {snr} dB, {ours - genie:.1f} dB from the genie", ours, "<", lmmse)
            others = {
                "linear": nmse(estimate_channel(pilots, method="linear").channel, channel),
                "hihtp": nmse(estimate_channel(pilots[:2], method="hihtp").channel, channel[:2]),
                "half the antennas": nmse(
                    estimate_channel(observe(channel[:8], snr, rng, half)).channel, channel[:8]
                ),
                "uncalibrated": nmse(estimate_channel(observe(crooked[:4], snr, rng)).channel, crooked[:4]),
                "noise error": 10 * np.log10(float(result.noise_variance.mean())) + snr,
            }
            print("  " + ", ".join(f"{key} {value:.1f}" for key, value in others.items()))
            gains.append(lmmse - ours)
            gaps.append(ours - genie)
    figure("mean gain over the space x frequency LMMSE", np.mean(gains), ">=", 2)
    figure("mean distance from the joint genie", np.mean(gaps), "<=", 2.5)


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


def measured_sets():
    """Channels (packet, antenna, tone) with NaN on the tones that hold none."""
    field = {
        name: np.load(DATA / f"mimo/field/{name}.npz")["csi"] for name in ("feitcsi_ht20", "atheros_ht20")
    }
    tones = np.arange(-128, 128)
    good = (np.minimum(abs(tones + 96), abs(tones + 32)) <= 26) & ~np.isin(tones, (-96, -32))
    nexmon = np.fft.fftshift(np.load(DATA / "mimo/field/nexmon_pi_raw.npz")["csi"], axes=-1)
    ubilocate = read_pilots(DATA / "mimo/ubilocate/csi_data.mat", axes="packet,subcarrier,antenna,stream")
    return field | {
        "nexmon": np.where(good, nexmon, np.nan),
        "ubilocate": ubilocate.pilots.values.reshape(-1, 4, 256),
    }


def measured_csi():
    heading("Measured CSI: error on the tones not given, in dB, beside linear interpolation")
    leads = []
    for name, csi in measured_sets().items():
        for every in (2, 4, 8):
            pilots = np.where(np.arange(csi.shape[-1]) % every == 0, csi, np.nan)
            result, held = estimate_channel(pilots), ~np.isnan(csi) & np.isnan(pilots)
            ours, plain = (
                10
                * np.log10(
                    np.mean([10 ** (nmse(e[m], h[m]) / 10) for e, h, m in zip(found, csi, held, strict=True)])
                )
                for found in (result.channel.values, map(stress_mimo.linear, pilots))
            )
            figure(f"{name}, every {every} (linear {plain:.1f}; {result.verdict})", ours, "<=", plain + 1)
            leads.append(plain - ours)
    figure("mean lead", np.mean(leads), ">", 0)


def slots():
    heading(
        "DMRS type 1 in symbols 2 and 11, 8 antennas, 612 tones, 10 dB, up to 400 Hz, 10 slots: NMSE in dB"
    )
    for name, options in {"rays": {"rays": 1}, "clusters": {}, "diffuse": {"diffuse": 1}}.items():
        errors = []
        for seed in range(REPORTED, REPORTED + 10):
            # The delays fill the cyclic prefix.
            scene = simulate_mimo(
                8, 612, pilot_step=2, delay_spread=0.14, symbols=28, doppler=400, rng=seed, **options
            )
            ours, plain = (
                estimate_channel(scene.pilots[:14], predict=14, method=m).channel.values
                for m in ("auto", "linear")
            )
            truth = scene.true_channel.values
            errors.append(
                [nmse(e[part], truth[part]) for part in (np.s_[:14], np.s_[14:]) for e in (ours, plain)]
            )
        ours, plain, ahead, held = 10 * np.log10(np.mean(10 ** (np.array(errors) / 10), axis=0))
        figure(f"{name} (linear {plain:.1f})", ours, "<=", plain - 5)
        figure(f"  the next slot (the last pilots held: {held:.1f})", ahead, "<", held)


def error_variance():
    heading("200 stress scenes: error_variance over the true error")
    ratios, dofs = [], []
    for seed in range(REPORTED, REPORTED + 200):
        scene = stress_mimo.scene(np.random.default_rng(seed))
        result, real = stress_mimo.solve(scene), ~scene.data.true_empty.values
        stated = result.error_variance.values[:, real].mean()
        ratios.append(stated / np.mean(np.abs(result.channel - scene.data.true_channel).values[:, real] ** 2))
        dofs.append(stated / scene.data.noise_variance * np.sum(~np.isnan(scene.clean)))
    within, many = np.abs(10 * np.log10(ratios)) < 2, np.array(dofs) >= 20
    figure("share within 2 dB", within.mean(), ">=", 0.9)
    figure(f"  of the {many.sum()} whose estimate has 20 degrees of freedom or more", within[many].mean())
    figure("median, in dB", 10 * np.log10(np.median(ratios)))


def scaling():
    heading("64 antennas, every 8th tone, 10 dB: time for 5,120 tones over that for 512")
    for name, options in {"clusters": {}, "half diffuse": {"diffuse": 0.5}}.items():
        pilots = [simulate_mimo(64, size, rng=100, **options).pilots for size in (512, 5120)]
        few, many = (timed(lambda given=given: estimate_channel(given), 3)[1] for given in pilots)
        figure(f"{name} ({few * 1e3:.0f} ms)", many / few, "<=", 15)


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
            figure(f"CDL-{name.upper()}, {snr} dB ({seconds * 1e3:.0f} ms)", ratio, "<", 100)


def memory():
    heading("Peak traced memory")
    for shape in ((64, 512), (128, 2048), (256, 4096)):
        pilots = simulate_mimo(*shape, rng=100).pilots
        tracemalloc.start()
        estimate_channel(pilots)
        figure(f"{shape}: bytes for each entry", tracemalloc.get_traced_memory()[1] / pilots.size)
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", InputWarning)
    run(measured_cdl, measured_rays, measured_csi, slots, error_variance, measured_speed, scaling, memory)
