"""How the details of an engine's result read under its figures. A detail without words here is in the JSON only."""

from __future__ import annotations

from collections.abc import Iterator

from lossflow.records import Document
from lossflow.reports.formats import amount, level, words
from lossflow.reports.summaries import Block, Table


def engine_remarks(details: Document) -> Iterator[Block]:
    if "unexpected_loss_split" in details:
        forms = details["unexpected_loss_split"]
        yield Table(
            ["Unexpected loss", "Systematic", "Diversifiable", "Total"],
            [[words(form), *map(amount, parts.values())] for form, parts in forms.items()],
        )
        yield (
            f"Matched volatility of defaults {details['default_volatility']:.4f}, "
            f"of severity {details['severity_volatility']:.4f}."
        )
    if "largest_correlation_misfit" in details:
        misfit = details["largest_correlation_misfit"]
        yield f"{details['factors']} gamma factors miss the sector correlations by {misfit:.3f} at most."
    if "panjer_gap" in details.get("checks", {}):
        yield f"The Panjer recursion agrees with the FFT to {details['checks']['panjer_gap']:.1g} in probability."
    if "irb_capital" in details:
        adjustments = _by_level(details["granularity_adjustment"])
        yield f"Not added in: granularity adjustment {adjustments}; Basel IRB capital {amount(details['irb_capital'])}."
    if "analytic_excess" in details:
        gaps = _by_level(details["analytic_excess"]["levels"], signed=True)
        yield f"Matching moments and Poisson defaults (creditriskplus) move VaR by {gaps}."
    if "scenarios" in details:
        yield f"{details['scenarios']:,} scenarios, seed {details['seed']}; ± is one standard error."
    if details.get("tabulated_obligors"):
        yield (
            f"{details['drawn_obligors']:,} obligors are drawn one by one. The {details['tabulated_obligors']:,} "
            f"small ones are taken together. That moves VaR and ES by {sum(details['checks'].values()):.2%} at most."
        )


def _by_level(rows: list[Document], *, signed: bool = False) -> str:
    return ", ".join(f"{amount(row['var'], signed=signed)} at {level(row['level'])}" for row in rows)
