"""Seventeen simulated satellites as outputs: NaN inputs for the absent ones, against dummy values.

Run with ``python benchmarks/satellites.py``. It prints ratios of CPU time, each from the best of seven runs.
"""

import time

import numpy as np

import probe_estimation as pe

SATELLITES, ROWS = 17, 2000


def ranges(x, u):
    """Return the pseudoranges. The input holds each satellite's position and its range's variance."""
    return np.linalg.norm(u.reshape(-1, 4)[:, :3] - x[:3], axis=1) + x[3]


def main():
    """Time a batch and a live filter."""
    rng = np.random.default_rng(0)
    inputs = np.tile(np.column_stack([2e7 * rng.normal(size=(SATELLITES, 3)), np.ones(SATELLITES)]).ravel(), (ROWS, 1))
    # The satellites in view change every ten rows.
    absent = (rng.random((ROWS // 10, SATELLITES)) < 0.4).repeat(10, axis=0)
    z = np.where(absent, np.nan, ranges(np.zeros(4), inputs[0]) + rng.normal(size=absent.shape))
    model, prior = pe.Model(lambda x: x, ranges, 1.0, lambda u: u[3::4]), pe.Gaussian(np.zeros(4), 100.0)
    pipeline = pe.Pipeline("ekf")

    def batch(u):
        pipeline.run(model, z, prior, inputs=u)

    def live(u):
        running = pipeline.start(model, prior)
        for reading, row in zip(z, u, strict=True):
            running.predict()
            running.update(reading, u=row)

    for way in (batch, live):
        seconds = np.zeros((7, 2))
        for trial in seconds:
            for k, u in enumerate((inputs, np.where(absent.repeat(4, axis=1), np.nan, inputs))):
                start = time.process_time()
                way(u)
                trial[k] = time.process_time() - start
        dummy, gaps = seconds.min(axis=0)
        print(f"{way.__name__}: {gaps:.4f} s with NaN, {dummy:.4f} s with dummies, ratio {gaps / dummy:.2f}")


if __name__ == "__main__":
    main()
