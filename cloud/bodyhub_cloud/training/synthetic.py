"""Simulated signals for what no recording shows. They teach a model, and never score one."""

import numpy as np

from bodyhub_cloud.training.augment import moving_mean
from bodyhub_shared.samples import SECOND_US, Samples

PEDALLING_RATE_HZ = 50.0
_GRAVITY_M_S2 = 9.81


def nonsense(rng: np.random.Generator, duration_s: float) -> Samples:
    """What no body does: loud noise, a sensor tumbling in a bag, or gravity far from 1 g."""
    rate_hz = rng.choice((12.5, 25.0, 50.0))
    count = round(duration_s * rate_hz)
    up = rng.normal((rng.choice((0, 4)), 0, 0))
    up /= np.sqrt(up @ up)
    noise = rng.standard_normal((count, 3), np.float32)
    kind = rng.integers(4)
    if kind == 0:
        tumble = moving_mean(moving_mean(noise, rate_hz * rng.uniform(0.2, 1)), rate_hz / 4)
        acc_g = tumble / np.linalg.norm(tumble, axis=1, keepdims=True) + noise * rng.uniform(0, 0.4)
    elif kind == 1:
        length_g = rng.uniform(*((0, 0.45), (1.8, 4))[rng.integers(2)])
        acc_g = up * length_g + noise * 10 ** rng.uniform(-2.3, 0.3)
    else:
        acc_g = up + noise * 10 ** rng.uniform(-0.5, 0.5)
    time_us = (np.arange(count) * SECOND_US / rate_hz).astype(np.int64)
    return Samples(time_us, acc_g.astype(np.float32))


def pedalling(rng: np.random.Generator, duration_s: float) -> Samples:
    """An ankle that goes round with a pedal, below a shin that rocks once a turn."""
    time_s = np.arange(round(duration_s * PEDALLING_RATE_HZ)) / PEDALLING_RATE_HZ
    wander = 1 + 0.04 * np.sin(time_s * rng.uniform(0.2, 1) + rng.uniform(0, 7))
    crank = np.cumsum(2 * np.pi * rng.uniform(0.7, 1.6) * wander) / PEDALLING_RATE_HZ  # 0 on top
    crank += rng.uniform(0, 7) + rng.uniform(0, 0.04) * np.sin(2 * crank + rng.uniform(0, 7))
    # The foot flexes, so the sensor's path is a smaller ellipse than the pedal's.
    height_m = rng.uniform(0.11, 0.17) * np.cos(crank + rng.normal(0, 0.15))
    ahead_m = rng.uniform(0.11, 0.18) * np.sin(crank)
    up_g, ahead_g = (
        np.gradient(np.gradient(path_m, time_s), time_s) / _GRAVITY_M_S2
        for path_m in (height_m, ahead_m)
    )
    knee_ahead = np.radians(
        rng.normal(25, 15) - rng.uniform(15, 28) * np.sin(crank + rng.normal(0.1, 0.25))
    )
    sin, cos = np.sin(knee_ahead), np.cos(knee_ahead)
    aside_g = rng.uniform(0, 0.12) * np.sin(crank * rng.integers(1, 3) + rng.uniform(0, 7))
    acc_g = np.column_stack(
        [(1 + up_g) * cos + ahead_g * sin, aside_g, ahead_g * cos - (1 + up_g) * sin]
    )
    road_g = moving_mean(rng.standard_normal((len(time_s), 3), np.float32), int(rng.integers(1, 6)))
    acc_g += road_g * rng.uniform(0.02, 0.3)
    return Samples((time_s * SECOND_US).astype(np.int64), acc_g.astype(np.float32))


def shaking(rng: np.random.Generator, duration_s: float) -> Samples:
    """A wearer who is shaken, as by a road; or who rocks, or swings or jiggles a leg."""
    rate_hz = 25.0
    count = round(duration_s * rate_hz)
    time_s = np.arange(count) / rate_hz
    size = 4 * count
    octaves = np.log2(np.fft.rfftfreq(size, 1 / rate_hz) + 0.02)
    acc_g = np.tile([1.0, 0, 0], (count, 1))
    for level_g in 10 ** rng.uniform(-2, -0.8, 3):
        band = np.exp(-(((octaves - rng.uniform(-1, 3.3)) / rng.uniform(0.3, 2)) ** 2))
        spectrum = np.fft.rfft(rng.standard_normal((size, 3)), axis=0) * band[:, None]
        noise = np.fft.irfft(spectrum, size, axis=0)[:count]
        acc_g += level_g * noise / noise.std() * rng.uniform(0.2, 1, 3)
    if rng.random() < 0.5:
        wander = np.cumsum(rng.normal(0, 0.05, count))
        phase = 2 * np.pi * 2 ** rng.uniform(-1.7, 2.7) * time_s + wander
        swing = np.sin(phase) + rng.uniform(0, 0.4) * np.sin(2 * phase + rng.uniform(0, 7))
        way = rng.normal(0, 10 ** rng.uniform(-1.3, -0.5), 3)
        acc_g = (acc_g - (1, 0, 0)) * rng.uniform(0.05, 0.6) + (1, 0, 0) + np.outer(swing, way)
    return Samples((time_s * SECOND_US).astype(np.int64), acc_g.astype(np.float32))


def vaulting(rng: np.random.Generator, duration_s: float) -> Samples:
    """A trunk that walks towards z as smoothly as a pendulum, with no jolt as a heel lands."""
    rate_hz = 25.0
    time_s = np.arange(round(duration_s * rate_hz)) / rate_hz
    step = 2 * np.pi * rng.uniform(1.1, 2.2) * time_s + rng.uniform(0, 13)
    up = np.cos(step) + rng.uniform(0, 0.3) * np.cos(2 * step + rng.uniform(0, 7))
    aside = rng.uniform(0.15, 0.6) * np.cos(step / 2 + rng.uniform(0, 7))
    ahead = rng.uniform(0.3, 0.9) * np.cos(step + rng.uniform(0.9, 2.2))
    acc_g = rng.uniform(0.08, 0.4) * np.column_stack([up, aside, ahead]) + (1, 0, 0)
    acc_g += rng.normal(0, rng.uniform(0, 0.03), acc_g.shape)
    return Samples((time_s * SECOND_US).astype(np.int64), acc_g.astype(np.float32))
