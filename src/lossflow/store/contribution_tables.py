"""The view `contributions`, and the tables that hold its rows: exact ones, and the packed ones of a large book."""

from __future__ import annotations

from lossflow.store.columns import (
    BOOKKEEPING,
    CONTRIBUTIONS,
    ENGINE,
    ES,
    LEVEL,
    MAIN_SECTOR,
    OBLIGOR_ID,
    RUN_ID,
    UNEXPECTED_LOSS,
    VAR,
    Column,
    Table,
    Unit,
    View,
    standard_error,
)

FIGURES = ("unexpected_loss", "var", "es")
ERRORS = tuple(f"{name}_se" for name in FIGURES)
# A standard error is a multiple of 2^(code / this) − 1, which is within 0.034% of it.
CODES_A_DOUBLING = 1024

_ROW = (
    RUN_ID,
    ENGINE,
    LEVEL,
    OBLIGOR_ID,
    MAIN_SECTOR,
    *CONTRIBUTIONS,
    *map(standard_error, (UNEXPECTED_LOSS, VAR, ES)),
)


def _key_columns(name: str, packed_in: str) -> tuple[Column, Column]:
    absent = "; null if the engine gives none" if name in ERRORS else ""
    return (
        Column(f"{name}_at", "BIGINT", f"The place of `{name}` in `{packed_in}`, from 1{absent}"),
        Column(f"{name}_scale", "DOUBLE", "What the number in that place is multiplied by", Unit.AMOUNT),
    )


CONTRIBUTION_TABLES = {
    "exact_contributions": Table("The rows of `contributions` that are stored as they were computed", _ROW),
    "packed_contributions": Table(
        "The other rows of `contributions`, with all engines and levels of an obligor in one",
        (
            RUN_ID,
            Column("loan", "BIGINT", "The `position` in `loans` of the obligor's first loan"),
            Column("expected_losses", "DOUBLE[]", "Its expected losses, unless they are that loan's", Unit.AMOUNT),
            Column("figures", "FLOAT[]", "Its contributions, each in the scale that `packing_keys` gives"),
            Column("errors", "USMALLINT[]", f"Their standard errors, each as 2^(code / {CODES_A_DOUBLING}) − 1 scales"),
        ),
    ),
    "packing_keys": Table(
        "Where `packed_contributions` holds each engine and level",
        (
            RUN_ID,
            ENGINE,
            LEVEL,
            Column("obligors", "BIGINT", "The run's rows in `packed_contributions`", Unit.COUNT),
            Column(
                "expected_loss_at",
                "BIGINT",
                "The place of `expected_loss` in `expected_losses`, from 1; null if it is the loan's PD·EAD·LGD",
            ),
            *(column for name in FIGURES for column in _key_columns(name, "figures")),
            *(column for name in ERRORS for column in _key_columns(name, "errors")),
        ),
    ),
}

_UNPACKED = ", ".join(
    [
        *(f"p.figures[k.{name}_at] * k.{name}_scale" for name in FIGURES),
        *(f"(pow(2, p.errors[k.{name}_at] / {CODES_A_DOUBLING}) - 1) * k.{name}_scale" for name in ERRORS),
    ]
)

CONTRIBUTION_VIEWS = {
    "contributions": View(
        "Euler contributions by obligor",
        f"""SELECT * FROM exact_contributions
            UNION ALL
            SELECT k.run_id, k.engine, k.level, l.obligor_id, l.sector,
                   coalesce(p.expected_losses[k.expected_loss_at], l.ead * l.lgd * l.pd), {_UNPACKED},
                   k.record, k.position * k.obligors + p.position, p.row_check
            FROM packing_keys k
            JOIN packed_contributions p ON p.record = k.record AND p.run_id = k.run_id
            JOIN loans l ON l.record = p.record AND l.run_id = p.run_id AND l.position = p.loan""",
        (*_ROW, *BOOKKEEPING),
    )
}
