"""The algorithms as their papers write them: slow, in double precision, sharing no product code."""

import numpy as np


class Plain:
    """A scan with a fixed (K, H, W) probe, on an object whose pixel [0, 0] is at (0, 0)."""

    def __init__(self, scan, shape):
        self.shape = shape
        self.y = np.sqrt(np.fft.ifftshift(scan.frames.astype(float), axes=(1, 2)))[:, None]
        self.bad = np.fft.ifftshift(scan.mask)
        self.windows, self.d = windows_and_probes(scan.positions_px, scan.probe)
        self.peak = np.sum(np.abs(scan.probe) ** 2, axis=0).max()
        self.light = np.sum(np.abs(self.d) ** 2, axis=1)

    def cut(self, x):
        return np.array([x[window] for window in self.windows])

    def paste(self, patches):
        total = np.zeros(self.shape, patches.dtype)
        for window, patch in zip(self.windows, patches, strict=True):
            total[window] += patch
        return total

    def waves(self, x):
        return self.d * self.cut(x)[:, None]

    def fit(self, waves, frames=slice(None)):
        spectra = np.fft.fft2(waves, norm="ortho")
        modulus = np.sqrt(np.sum(np.abs(spectra) ** 2, axis=-3, keepdims=True))
        fitted = np.where(self.bad, spectra, self.y[frames] * spectra / modulus)
        return np.fft.ifft2(fitted, norm="ortho")

    def back(self, waves):
        return np.sum(self.d.conj() * waves, axis=1)

    def average(self, weighted_patches, weights):
        return self.paste(weighted_patches) / np.maximum(self.paste(weights), 1e-300)

    def pmace(self, x, iterations, alpha, kappa, rho):
        weights = self.light ** (kappa / 2)
        v = self.cut(x)
        for _ in range(iterations):
            w = (alpha * v + self.back(self.fit(self.d * v[:, None])) / self.light) / (1 + alpha)
            z = self.cut(self.average(weights * (2 * w - v), weights))
            v = v + 2 * rho * (z - w)
        return self.average(weights * v, weights)

    def projections(self, x, iterations, a, b, c, e):
        def agree(waves):
            return self.waves(self.average(self.back(waves), self.light))

        s = self.waves(x)
        for _ in range(iterations):
            s = a * agree(self.fit(s)) + b * self.fit(s) + c * agree(s) + e * s
        return self.average(self.back(s), self.light)

    def wirtinger(self, x, iterations, step, accelerated):
        previous, mu = x, step / self.paste(self.light).max()
        for k in range(iterations):
            ahead = x + accelerated * (k + 2) / (k + 4) * (x - previous)
            s = self.waves(ahead)
            previous, x = x, ahead - mu * self.paste(self.back(s - self.fit(s)))
        return x

    def pie(self, x, iterations, weight, momentum=0):
        x, velocity = x.copy(), 0
        for k in range(iterations):
            before = x.copy()
            for j in np.random.default_rng((0, k)).permutation(len(self.d)):
                s = self.d[j] * x[self.windows[j]]
                pull = np.sum(self.d[j].conj() * (self.fit(s, j) - s), axis=0)
                x[self.windows[j]] += weight(self.light[j], self.peak) * pull
            velocity = momentum * velocity + x - before
            x += momentum * velocity
        return x


def windows_and_probes(positions_px, probe):
    """Return each position's window, and the (J, K, H, W) probe moved by what rounding left."""
    height, width = probe.shape[1:]
    rows, columns = np.ix_(np.fft.fftfreq(height), np.fft.fftfreq(width))
    windows, probes = [], []
    for position in positions_px:
        whole = np.rint(position).astype(int)
        top, left = whole - (height // 2, width // 2)
        down, across = position - whole
        ramp = np.exp(-2j * np.pi * (down * rows + across * columns))
        windows.append(np.s_[top : top + height, left : left + width])
        probes.append(np.fft.ifft2(np.fft.fft2(probe) * ramp))
    return windows, np.array(probes)


def frames_of(image, probe, positions_px):
    windows, probes = windows_and_probes(positions_px, probe)
    waves = probes * np.array([image[window] for window in windows])[:, None]
    counts = np.sum(np.abs(np.fft.fft2(waves, norm="ortho")) ** 2, axis=1)
    return np.fft.fftshift(counts, axes=(1, 2))


def data_error(scan, result):
    modelled = frames_of(result.object, result.probe, result.positions_px - result.origin_px)
    y = np.sqrt(scan.frames[:, ~scan.mask])
    return np.linalg.norm(np.sqrt(modelled[:, ~scan.mask]) - y) / np.linalg.norm(y)


def shifted(images, shift_px):
    """Move (..., H, W) images by (rows, columns), periodically."""
    rows, columns = np.ix_(*map(np.fft.fftfreq, images.shape[-2:]))
    ramp = np.exp(-2j * np.pi * (shift_px[0] * rows + shift_px[1] * columns))
    return np.fft.ifft2(np.fft.fft2(images) * ramp).astype(images.dtype)
