"""What differs between the versions of pandas that lossflow runs on."""

from __future__ import annotations

import numpy as np
import pandas as pd


def _text_type() -> pd.StringDtype:
    """Text in Arrow, with NaN for a blank. pandas 3 calls it `str`, which in pandas 2 would turn a blank into 'nan'."""
    try:
        return pd.StringDtype("pyarrow", na_value=np.nan)
    except TypeError:
        return pd.StringDtype("pyarrow_numpy")


TEXT = _text_type()
