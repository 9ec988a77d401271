"""Estimates without storing them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TypeAlias

import pandas as pd

from lossflow.analysis.settings import Config, load_settings
from lossflow.calibration import estimate as estimator
from lossflow.ingest.sources.opening import Sources, TableInput
from lossflow.ingest.tables.evidence import read_evidence

Histories: TypeAlias = TableInput | Sequence[TableInput]


def as_list(history: Histories) -> list[TableInput]:
    return [history] if isinstance(history, str | os.PathLike | pd.DataFrame) else list(history)


def estimate(history: Histories = (), *, config: Config = None) -> estimator.Estimate:
    """The estimates that `calibrate` would store, from DataFrames, files, folders or URLs."""
    settings = load_settings(config)
    evidence = read_evidence(as_list(history), settings.history, settings.calibration, Sources(settings.input_limits))
    return estimator.estimate(evidence, settings.calibration)
