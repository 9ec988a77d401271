"""The time of a large calibration."""

from common import header, row, timed

import numpy as np
import pandas as pd

import lossflow

rng = np.random.default_rng(0)
rates = 0.02 * np.exp(0.45 * (rng.standard_normal((40, 1)) + rng.standard_normal((40, 100))))
large = pd.DataFrame(rates, range(1985, 2025), [f"s{k}" for k in range(100)])
header("100 sectors × 40 years", "CPU time")
for title, resamples in (("With intervals", 500), ("Without", 0)):
    row(
        title,
        f"{timed(lambda n=resamples: lossflow.estimate(large, config={'calibration': {'bootstrap': n}}), 2)[0]:.1f} s",
    )
