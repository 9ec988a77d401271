"""The systematic severity factor Λ of Kurth et al. 3.2: positive, with mean 1 and deviation δ."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lossflow.errors import InputError
from lossflow.models.core.arrays import TINY, Floats
from lossflow.models.core.book import NO_COLLATERAL, Book
from lossflow.models.core.names import name_key
from lossflow.models.core.parameters import ALL_COLLATERAL, Collateral, Parameters
from lossflow.notes import Note, warning


@dataclass(frozen=True)
class SeverityFactor:
    """A positive factor Λ of mean 1, whose distribution is matched to its variance.

    Attributes
    ----------
    variance : float
        δ², above 0.
    family : {"lognormal", "gamma", "beta"}
        The lognormal's logarithm has the variance s² = ln(1 + δ²) and the mean −s²/2.
        The gamma has the shape 1/δ² and the scale δ². The beta lies on [0, `maximum`].
    maximum : float
        The largest value of a beta, above 1.
    """

    variance: float
    family: str = "lognormal"
    maximum: float = 2.0

    @property
    def _log_deviation(self) -> float:
        """The lognormal's s."""
        return math.sqrt(math.log1p(self.variance))

    @property
    def _beta_shapes(self) -> tuple[float, float]:
        """The shapes a and b of Λ / maximum. Its mean is a / (a + b), and δ² = (maximum − 1) / (a + b + 1)."""
        shape_sum = (self.maximum - 1) / self.variance - 1
        if shape_sum <= 0:
            raise InputError(
                f"no beta factor up to {self.maximum:g} has the volatility {math.sqrt(self.variance):.3g}",
                "Raise the collateral's `maximum`, or choose another family",
            )
        return shape_sum / self.maximum, shape_sum * (1 - 1 / self.maximum)

    def partial_moment(self, x: Floats, order: int) -> Floats:
        """E[Λ^order; Λ ≤ x].

        Since Λ has mean 1, weighting its density by Λ gives another density of the same family: the first
        shape of a gamma or beta rises by 1, and the mean of a lognormal's logarithm by s².

        Parameters
        ----------
        x : ndarray
            Values of the factor, 0 or more.
        order : {0, 1}
            0 gives the distribution function, F_Λ in Kurth et al., eq. 10. 1 gives the part of the mean up to x.

        Returns
        -------
        ndarray
            From 0 to 1, shaped as `x`.
        """
        if self.family == "gamma":
            return np.asarray(special.gammainc(1 / self.variance + order, x / self.variance))
        if self.family == "beta":
            first_shape, second_shape = self._beta_shapes
            return np.asarray(special.betainc(first_shape + order, second_shape, np.minimum(x / self.maximum, 1)))
        deviation = self._log_deviation
        score = np.log(np.maximum(x, TINY)) / deviation + deviation * (0.5 - order)
        return np.asarray(special.ndtr(score))

    def from_normal(self, z: Floats) -> Floats:
        """The factor's quantile at the probability Φ(z).

        Parameters
        ----------
        z : ndarray
            Standard normal scores.

        Returns
        -------
        ndarray
            Values of the factor, shaped as `z`.
        """
        if self.family == "lognormal":
            return np.exp(self._log_deviation * z - self._log_deviation**2 / 2)
        # Each side is inverted from its own tail, because Φ(z) rounds to 1 for a large z.
        tail = special.ndtr(-np.abs(z))
        if self.family == "gamma":
            shape = 1 / self.variance
            lower_quantile = special.gammaincinv(shape, tail)
            upper_quantile = special.gammainccinv(shape, tail)
            return np.asarray(np.where(z < 0, lower_quantile, upper_quantile) / shape)
        lower_quantile = special.betaincinv(*self._beta_shapes, tail)
        upper_quantile = special.betainccinv(*self._beta_shapes, tail)
        return np.asarray(np.where(z < 0, lower_quantile, upper_quantile) * self.maximum)


FAMILIES_MATTER = "That can move VaR and ES by far more than 5%. The creditriskplus-mc engine keeps each type's own."


def main_collateral(types: list[Collateral], risk: Floats) -> tuple[Collateral, list[Note]]:
    """The type whose distribution one reduced factor takes, with a warning if another type at risk has a different one.

    `risk` is each type's mean loss × δ, and the type with the most is chosen.
    """
    main = types[int(risk.argmax())]
    at_risk = [kind for kind, amount in zip(types, risk, strict=True) if amount > 0]
    if any(kind.family != main.family for kind in at_risk):
        message = f"The collateral types name several families; the one reduced factor is {main.family}."
        return main, [warning("severity_families_merged", f"{message} {FAMILIES_MATTER}")]
    if main.family == "beta" and any(kind.maximum != main.maximum for kind in at_risk):
        message = f"The collateral types' betas differ in their maximum; the one reduced factor has {main.maximum:g}."
        return main, [warning("severity_families_merged", message)]
    return main, []


def with_catch_all_collateral(book: Book, parameters: Parameters) -> Book:
    """A collateral type called `all` takes every loan whose own type the parameters do not list."""
    listed = {name_key(name) for name in parameters.collateral}
    if ALL_COLLATERAL not in listed:
        return book
    old_index = book.loans.collateral
    if old_index is None:
        old_index = np.full(len(book.loans.ead), NO_COLLATERAL)
    new_names = [name if name_key(name) in listed else ALL_COLLATERAL for name in book.collateral_types]
    # NO_COLLATERAL is −1, so a loan without collateral indexes this last entry.
    new_names.append(ALL_COLLATERAL)
    types, new_index = np.unique(new_names, return_inverse=True)
    loans = replace(book.loans, collateral=new_index[old_index])
    return replace(book, loans=loans, collateral_types=tuple(types.tolist()))


def has_collateral_risk(book: Book, parameters: Parameters) -> bool:
    """Whether the book names collateral types and the parameters give severity factors."""
    return bool(parameters.collateral and book.collateral_types)
