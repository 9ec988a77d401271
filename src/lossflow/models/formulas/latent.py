"""Formulas of the latent-variable model (Malz; Frey et al.; Gersbach and Lipponer).

An obligor defaults when its latent variable falls below the threshold that its PD sets.

Arguments broadcast against each other, except `df` and those of `default_count_distribution`. Probabilities
are fractions. An asset correlation is the correlation of two obligors' latent variables (ρ = β², not the
loading β). `df` is the degrees of freedom of a Student t model; infinity, the default, is the Gaussian model.
A bad argument raises `InputError`.

References
----------
Frey, McNeil and Nyfeler (2001), Modelling Dependent Defaults: Asset Correlations Are Not Enough!
Gersbach and Lipponer (2000), The Correlation Effect.
Malz, Portfolio credit risk models (lecture notes).
"""

from lossflow.models.formulas.default_counts import default_count_distribution
from lossflow.models.formulas.default_pairs import (
    asset_correlation,
    default_correlation,
    joint_default_probability,
    tail_dependence,
)
from lossflow.models.formulas.default_pairs import attainable_asset_correlation as attainable_asset_correlation
from lossflow.models.formulas.default_pairs import default_covariance as default_covariance
from lossflow.models.formulas.default_pairs import threshold as threshold
from lossflow.models.formulas.single_factor import (
    conditional_default_probability,
    vasicek_cdf,
    vasicek_pdf,
    vasicek_quantile,
)

__all__ = [
    "asset_correlation",
    "conditional_default_probability",
    "default_correlation",
    "default_count_distribution",
    "joint_default_probability",
    "tail_dependence",
    "vasicek_cdf",
    "vasicek_pdf",
    "vasicek_quantile",
]
