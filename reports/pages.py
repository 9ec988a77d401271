"""The three HTML pages. Each is one file that needs no network."""

from __future__ import annotations

from functools import cache
from itertools import groupby
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from lossflow.errors import InputError
from lossflow.models.core.parameters import Parameters, expand_correlation
from lossflow.reports import charts, formats
from lossflow.reports.formats import Money

Document = dict[str, Any]
SERIES_DRAWN = 24


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("lossflow.reports.templates", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    names = ("level", "percent", "significant", "words")
    environment.filters |= {name: getattr(formats, name) for name in names}
    environment.globals |= {
        "charts": charts,
        "Money": Money,
        "ratio": lambda top, bottom: top / bottom if bottom else None,
    }
    return environment


def _render(template: str, **context: Any) -> str:
    return formats.printable(_templates().get_template(template).render(context))


def _heat_map(parameters: Parameters, names: list[str]) -> dict[str, str]:
    """The first of the two matrices that the parameters give for these sectors."""
    for key, title in (
        ("sector_correlation", "sectors' default rates"),
        ("factor_correlation", "sectors' latent factors"),
    ):
        try:
            if len(names) > 1:
                return {
                    "title": title,
                    "image": charts.heat_map(names, expand_correlation(getattr(parameters, key), names, key).tolist()),
                }
        except InputError:
            continue
    return {}


def run_page(run: Document) -> str:
    tails = {
        result["engine"]: next(risk for risk in result["levels"] if risk["level"] == run["level"])
        for result in run["results"]
    }
    money, sections = Money(run["currency"], tails[run["engine"]]["es"]), run["sections"]
    notes: dict[str, list[str]] = {}
    for result in run["results"]:
        for warning in result["warnings"]:
            if warning not in run["warnings"]:
                notes.setdefault(warning, []).append(result["engine"])
    parameters = Parameters.model_validate(run["parameters"])
    held = [name for name in parameters.sectors if name in run["summary"]["sectors"]]
    interval = next((x for x in sections.get("uncertainty", {}).get("levels", []) if x["level"] == run["level"]), None)
    return _render(
        "run.html",
        run=run,
        main=run["results"][0],
        tails=tails,
        money=money,
        notes=notes,
        interval=interval,
        held={name: parameters.sectors[name] for name in held},
        heat_map=_heat_map(parameters, held),
        **dict.fromkeys(("uncertainty", "diversification", "model_risk", "change", "stress", "deals"))
        | {k: v for k, v in sections.items() if k != "notes"},
    )


def calibration_page(calibration: Document) -> str:
    parameters, facts = Parameters.model_validate(calibration["parameters"]), calibration["diagnostics"]
    tests = facts.get("backtest", {}).get("sectors", {})
    images: dict[str, str] = {}
    for name, group in groupby(calibration["history"], key=lambda row: row["sector"]):
        if len(images) < SERIES_DRAWN:
            rows = list(group)
            images[name] = charts.series(
                name, [row["year"] for row in rows], [row["default_rate"] for row in rows], tests.get(name)
            )
    return _render(
        "calibration.html",
        calibration=calibration,
        parameters=parameters,
        facts=facts,
        tests=tests,
        images=images,
        volatilities={name: sector.default_volatility for name, sector in parameters.sectors.items()},
        heat_map=_heat_map(parameters, list(parameters.sectors)),
    )


def index_page(index: Document) -> str:
    """Capital is plotted for each snapshot's latest run, and only among runs of one currency, engine and level."""
    lines: dict[tuple[Any, ...], dict[str, float]] = {}
    for run in index["runs"]:
        key = (run["portfolio"], run["currency"], run["engine"], run["level"])
        lines.setdefault(key, {}).setdefault(run["as_of"] or run["recorded_at"][:10], run["capital"])
    images = {}
    for (portfolio, currency, engine, level), points in [item for item in lines.items() if len(item[1]) > 1][:8]:
        title, days = f"{portfolio}: capital at {formats.level(level)}, {engine}", sorted(points)
        images[title] = charts.over_time(
            title, days, [points[day] for day in days], Money(currency, max(points.values()))
        )
    return _render("index.html", images=images, **index)
