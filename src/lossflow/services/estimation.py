"""Estimates without storing them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TypeAlias

import pandas as pd

from lossflow.calibration import estimate as estimator
from lossflow.ingest.evidence import read_evidence
from lossflow.ingest.sources import Sources, TableInput
from lossflow.services.settings import Config, load_settings

Histories: TypeAlias = TableInput | Sequence[TableInput]


def as_list(history: Histories) -> list[TableInput]:
    return [history] if isinstance(history, str | os.PathLike | pd.DataFrame) else list(history)


def estimate(history: Histories = (), *, config: Config = None) -> estimator.Estimate:
    """The estimates that `calibrate` would store, from DataFrames, files, folders or URLs."""
    settings = load_settings(config)
    evidence = read_evidence(as_list(history), settings.history, settings.calibration, Sources(settings.input_limits))
    return estimator.estimate(evidence, settings.calibration)
