"""Says which of the given inputs an engine does not use. No engine does this for itself."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lossflow.models.core.job import Job
from lossflow.models.core.options import Options
from lossflow.models.engines.declaration import Engine, Input
from lossflow.models.formulas.severity import has_collateral_risk
from lossflow.notes import Note, reading, warning

# These belong to a kind of engine, and serve a run's other engines. Leaving one out is no loss of risk.
OF_OTHER_ENGINES = (Input.MIGRATION, Input.DEGREES_OF_FREEDOM, Input.HYPERBOLIC_SHAPE)
RANDOM_LGD = (Input.COLLATERAL_RISK, Input.COLLATERAL_DEPENDENCE, Input.LGD_VOLATILITY)


def unused_input_notes(engine: Engine, job: Job) -> Iterator[Note]:
    given = _given_inputs(engine, job)
    if Input.COLLATERAL_RISK in engine.uses and job.parameters.collateral and not job.book.collateral_types:
        yield warning(
            "collateral_not_named",
            "The parameters give collateral risk, but no loan names a collateral type, so it is left out.",
        )
    if Input.ASSET_RECOVERY in engine.uses and Input.ASSET_RECOVERY in given and set(RANDOM_LGD) & set(given):
        yield warning(
            "recovery_replaces_lgd_risk",
            "Recoveries follow the asset value, in place of lgd_volatility and collateral risk.",
        )
    for unused in (kind for kind in given if kind not in engine.uses):
        make_note = reading if unused in OF_OTHER_ENGINES else warning
        yield make_note(f"unused_{unused.name.lower()}", f"The {job.engine} engine leaves out {unused.value}.")


def _given_inputs(engine: Engine, job: Job) -> list[Input]:
    """The inputs that could bear on this book's figures.

    A calibration describes one economy three times: by volatilities, by asset correlations and by states. An
    engine needs only its own description, so the other two do not count as given.
    """
    book, parameters, options = job.book, job.parameters, job.options
    usual = Options()
    held_types = parameters.collateral_factors(book.collateral_types) if has_collateral_risk(book, parameters) else []
    risky_types = [factor for factor in held_types if factor.severity_volatility > 0]
    is_given = {
        Input.ASSET_CORRELATION: book.asset_correlation is not None or book.loadings is not None,
        Input.SECTOR_CORRELATION: _assumes_other_correlations(engine, job),
        Input.COLLATERAL_RISK: bool(risky_types),
        Input.COLLATERAL_DEPENDENCE: any(factor.default_dependence for factor in risky_types),
        Input.LGD_VOLATILITY: book.loans.lgd_volatility is not None,
        Input.ASSET_RECOVERY: options.recovery_asset_volatility is not None,
        Input.DEGREES_OF_FREEDOM: options.df != usual.df,
        Input.HYPERBOLIC_SHAPE: options.hyperbolic_shape != usual.hyperbolic_shape,
        Input.MIGRATION: parameters.migration is not None,
    }
    return [kind for kind, present in is_given.items() if present]


def _assumes_other_correlations(engine: Engine, job: Job) -> bool:
    book = job.book
    if engine.family == "latent" and book.loadings is not None:
        factors_held = np.count_nonzero(book.loadings.any(axis=0))
    else:
        factors_held = np.count_nonzero(book.by_sector(book.exposure))
    stated = getattr(job.parameters, engine.correlation_key)
    if stated is None or factors_held < 2:
        return False
    _, assumed = engine.simplified(book, job.parameters)
    return bool(stated != getattr(assumed, engine.correlation_key))
