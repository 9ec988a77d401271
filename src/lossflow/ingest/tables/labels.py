"""Gives sectors and collateral types the parameters' spelling, or else the file's that sorts first."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import pandas as pd

from lossflow.ingest.tables.loan_table import LoanTable
from lossflow.models.core.names import name_key, suggestion
from lossflow.models.core.parameters import ALL_COLLATERAL, SPECIFIC, Parameters
from lossflow.schemas.loans import LOAN_COLUMNS, WEIGHT

NO_COLLATERAL_WORDS = ("-", "none", "unsecured", "n/a")
MAP_THE_SECTOR = "Correct it, or map it with the setting portfolio.sector_map"
Speller = Callable[[str], str | None]


def name_groups(read: LoanTable, parameters: Parameters, calibration: str) -> None:
    """`calibration` is what messages call the parameters."""
    renames = {name_key(name): new for name, new in read.settings.sector_map.items()}

    def unknown_sector(name: str) -> str:
        name = renames.get(name_key(name), name)
        return f"{calibration} has no sector '{name}'{suggestion(name, parameters.sectors)}"

    sector = _speller(parameters.sectors, renames, {SPECIFIC: "Specific"})
    if any(name.startswith(WEIGHT) for name in read.loans):
        _name_weights(read, sector, unknown_sector)
    elif "sector" in read.loans:
        read.complain_of_labels("sector", read.relabel("sector", sector), unknown_sector, MAP_THE_SECTOR)
    if "collateral" in read.loans:
        _name_collateral(read, parameters)
    for name, column in LOAN_COLUMNS.items():
        if column.choices and name in read.loans:
            unknown = read.relabel(name, _speller(column.choices, {}, {}))
            read.complain_of_labels(name, unknown, f"'{{}}' is no {name}".format, f"Use {', '.join(column.choices)}")


def _speller(known: Iterable[str], renames: Mapping[str, str], always: Mapping[str, str]) -> Speller:
    """Spells a name as the `known` one that it matches, or gives None. If none is known, every name is."""
    own = {name_key(name): name for name in known}
    spelling = {**always, **own}

    def spell(name: str) -> str | None:
        name = renames.get(name_key(name), name)
        return spelling.get(name_key(name)) if own else spelling.setdefault(name_key(name), " ".join(name.split()))

    return spell


def _name_weights(read: LoanTable, sector: Speller, unknown_sector: Callable[[str], str]) -> None:
    """Columns that the map gives one name are summed."""
    summed: dict[str, pd.Series] = {}
    for name in [name for name in read.loans if name.startswith(WEIGHT)]:
        values = read.loans.pop(name)
        if (spelt := sector(name.removeprefix(WEIGHT))) is not None:
            read.headers[WEIGHT + spelt] = read.headers[name]
            summed[WEIGHT + spelt] = summed.get(WEIGHT + spelt, values * 0).add(values, fill_value=0)
        elif (values > 0).any():
            remedy = f"{MAP_THE_SECTOR}; a column that holds no weights goes in portfolio.ignore"
            read.complain_of_column(name, unknown_sector(name.removeprefix(WEIGHT)), remedy)
    read.loans = pd.concat([read.loans, pd.DataFrame(summed, read.loans.index)], axis=1)


def _name_collateral(read: LoanTable, parameters: Parameters) -> None:
    types = {} if ALL_COLLATERAL in map(name_key, parameters.collateral) else parameters.collateral
    read.complain_of_labels(
        "collateral",
        read.relabel("collateral", _speller(types, {}, dict.fromkeys(NO_COLLATERAL_WORDS if types else (), ""))),
        lambda name: f"the parameters have no collateral type '{name}'{suggestion(name, types)}",
        "Correct it, or add the type to the parameters, with its severity_volatility",
    )
