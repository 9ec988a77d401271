"""How each command's document reads in the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from lossflow.cli.terminal import listing, say, table, warnings
from lossflow.errors import InputError, Problem
from lossflow.reports.formats import amount, level, percent, significant, words

Document = dict[str, Any]


def figures(results: Sequence[Document], names: Sequence[str] = ()) -> None:
    def with_error(risk: Document, key: str) -> str:
        error = risk[f"{key}_se"]
        return amount(risk[key]) + (f" ± {percent(error / abs(risk[key]), 2)}" if error and risk[key] else "")

    rows = [
        [
            name,
            level(risk["level"]),
            amount(r["expected_loss"]),
            amount(r["unexpected_loss"]),
            with_error(risk, "var"),
            with_error(risk, "es"),
            amount(risk["capital"]),
        ]
        for name, r in zip(names or [r["engine"] for r in results], results, strict=True)
        for risk in r["levels"]
    ]
    table(["" if names else "Engine", "Level", "Expected loss", "Unexpected loss", "VaR", "ES", "Capital"], rows)


def calc(result: Document) -> None:
    figures([result])
    details = result["details"]
    if "unexpected_loss_split" in details:
        table(
            ["Unexpected loss", "Systematic", "Diversifiable", "Total"],
            ([words(form), *map(amount, parts.values())] for form, parts in details["unexpected_loss_split"].items()),
        )
        say(
            f"Matched volatility of defaults {details['default_volatility']:.4f}, of severity "
            f"{details['severity_volatility']:.4f}."
        )
    if "factors" in details:
        say(
            f"{details['factors']} gamma factors miss the sector correlations by "
            f"{details['largest_correlation_misfit']:.3f} at most."
        )
    if "panjer_gap" in details.get("checks", {}):
        say(f"The Panjer recursion agrees with the FFT to {details['checks']['panjer_gap']:.1g} in probability.")
    if "irb_capital" in details:
        adjustments = ", ".join(f"{amount(x['var'])} at {level(x['level'])}" for x in details["granularity_adjustment"])
        say(f"Not added in: granularity adjustment {adjustments}; Basel IRB capital {amount(details['irb_capital'])}.")
    if "analytic_excess" in details:
        gaps = ", ".join(
            f"{amount(x['var'], signed=True)} at {level(x['level'])}" for x in details["analytic_excess"]["levels"]
        )
        say(f"Matching moments and Poisson defaults (creditriskplus) move VaR by {gaps}.")
    if "scenarios" in details:
        say(f"{details['scenarios']:,} scenarios, seed {details['seed']}; ± is one standard error.")
    if "groups" in result:
        say("")
        listing(
            [
                {
                    key: level(x) if key == "level" else amount(x) if isinstance(x, float) else x
                    for key, x in row.items()
                }
                for row in result["groups"]
            ]
        )
    warnings(result["warnings"])


def run(document: Document) -> None:
    book = document["portfolio"]
    dated = f" at {book['as_of']}" if book["as_of"] else ""
    exposure = amount(book["ead"]) + (f" in {book['currency']}" if book["currency"] else "")
    say(f"{book['name']}{dated}: {book['loans']:,} loans, {book['obligors']:,} obligors, exposure {exposure}", "")
    figures(document["results"])
    warnings([*document["warnings"], *(message for result in document["results"] for message in result["warnings"])])
    say(f"Run: {document['run_id']}" + (f" on {document['calibration_id']}" if document["calibration_id"] else ""))
    say(f"Report: {document['report']}")


def estimate(document: Document) -> None:
    facts = document["diagnostics"]

    def interval(key: str, name: str) -> str | None:
        bounds = facts["intervals"].get(key, {}).get(name)
        return bounds and " to ".join(map(significant, bounds))

    table(
        [
            "Sector",
            "Mean rate",
            "Volatility",
            f"{level(facts['confidence'])} interval",
            "Asset correlation",
            "Decisive year",
        ],
        (
            [
                name,
                percent(sector["mean_default_rate"], 2),
                sector["default_volatility"],
                interval("default_volatility", name),
                sector["asset_correlation"],
                facts.get("series", {}).get(name, {}).get("decisive_year"),
            ]
            for name, sector in document["sectors"].items()
        ),
    )
    if "collateral" in document:
        rows = (
            [name, x["severity_volatility"], interval("severity_volatility", name)]
            for name, x in document["collateral"].items()
        )
        table(["Collateral", "Severity volatility", "Interval"], rows)
    warnings(document["warnings"])
    if "calibration_id" in document:
        same = "; history and settings are unchanged, so there is no new version" if document.get("unchanged") else ""
        say(f"Calibration {document['calibration_id']} is {document['status']}{same}.")
    if "report" in document:
        say(f"Report: {document['report']}")


def validation(document: Document) -> None:
    if not document["valid"]:
        count = len(document["problems"])
        say(
            str(InputError(Problem(**problem) for problem in document["problems"])),
            f"{count:,} problem{'s' * (count > 1)}.",
        )
        return
    if "reconciliation" in document:
        table(
            ["", "Rows", "Exposure"],
            ([words(name), f"{x['rows']:,}", amount(x["ead"])] for name, x in document["reconciliation"].items()),
        )
    if "years" in document:
        say(f"{len(document['sectors'])} sectors, {document['years'][0]} to {document['years'][1]}.")
    say(
        *document["readings"],
        *(f"In quarantine, row {row['row']}: {row['reason']}" for row in document.get("rejected", [])[:50]),
    )
    say(f"Valid as {document['kind']}.")


def stress(document: Document) -> None:
    if "distance" in document:
        listing([{"factor": name, "value": value} for name, value in document["factors"].items()])
        listing([{**row, "loss": amount(row["loss"])} for row in document["sectors"]])
        scale = f", with the common scale at {document['scale']:.2f}" if document["scale"] != 1 else ""
        say(
            f"This state lies {document['distance']:.2f} standard deviations out{scale}: about "
            f"{document['probability']:.2g} of years are as bad."
        )
        return
    if "vary" in document:
        say(
            f"A {document['vary'].replace('_', ' ')} of {document['size']:.4g} takes {document['measure']} to "
            f"{amount(document['target'])}.",
            "",
        )
    figures([document["base"], document["stressed"]], ["Base", "Stressed"])
    if "macro" in document:
        say(f"The macro scenario's year is {document['macro']['year']}.")
    if document["correlation_effect"] is not None:
        split = document["unexpected_loss_split"]
        parts = split["granular"] if document["base"]["engine"] == "vasicek" else split
        say(
            f"In the {split['model']} model, unexpected loss moves by {amount(parts['from_pds'], signed=True)} "
            "from PDs and LGDs and by "
            f"{amount(parts['from_correlations'], signed=True)} from default correlations.",
            f"Correlation effect: {percent(document['correlation_effect'])}",
            "",
        )
        listing(
            split["sectors"],
            ["sector", "default_correlation_before", "default_correlation_after", "adjusted_asset_correlation"],
        )
    warnings(document["stressed"]["warnings"])


def whatif(document: Document) -> None:
    sides = ("before", "after", "change", "stand_alone")
    rows = (
        [words(key), *(amount(document[side][key], signed=side == "change") for side in sides)]
        for key in document["before"]
    )
    table([f"{document['engine']}, {level(document['level'])}", *map(words, sides)], rows)
    say(
        f"Exposure changes by {amount(document['ead_change'], signed=True)}. The diversification benefit is "
        f"{amount(document['diversification_benefit'])}."
    )
    warnings(document["warnings"])
    if document["es_change_se"] is not None:
        say(f"The change in ES has a standard error of {amount(document['es_change_se'])}.")
    if (spread := document["break_even_spread"]) is not None:
        say(
            f"At a hurdle rate of {level(document['hurdle_rate'])}, the break-even spread is {spread * 1e4:,.1f} "
            "bp a year."
        )


def compare(document: Document) -> None:
    sides = document["expected_loss"], document["capital"]
    parts = (
        [f"  {words(cause)}", *(amount(side["parts"][cause], signed=True) for side in sides)]
        for cause in sides[0]["parts"]
    )
    first, last = ([words(key), *(amount(side[key]) for side in sides)] for key in ("before", "after"))
    table([f"{document['engine']}, {level(document['level'])}", "Expected loss", "Capital"], [first, *parts, last])


def limits(document: Document) -> None:
    listing([{"by": by, **row} for by, row in document["concentration"].items()])
    listing(
        [{**row, "limit": percent(row["limit"], 2), "share": percent(row["share"], 2)} for row in document["limits"]]
    )
    say(*[breach["message"] for breach in document["breaches"]] or ["No limit is breached."])


def diversification(document: Document) -> None:
    views = list(document["totals"])
    rows = [
        [
            row["name"],
            amount(row["ead"]),
            *(x for view in views for x in (amount(row[view]), percent(row[f"{view}_share_of_ead"], 2))),
            percent(row["difference"], signed=True),
        ]
        for row in document["groups"]
    ]
    total = ["Total", "", *(x for view in views for x in (amount(document["totals"][view]["var"]), "")), ""]
    table(
        [
            f"VaR at {level(document['level'])}",
            "EAD",
            *(x for view in views for x in (words(view), "of EAD")),
            "Difference",
        ],
        [*rows, total],
    )


def model_risk(document: Document) -> None:
    figures([document["gaussian"]])
    rows = []
    for row in document["student_t"]:
        for index, risk in enumerate(row["fixed_asset_correlation"]):
            other = row["fixed_default_correlation"][index] if row["fixed_default_correlation"] else {}
            rows.append(
                [
                    f"{row['df']:g}",
                    level(risk["level"]),
                    *(side.get(key) for side in (risk, other) for key in ("var_ratio", "es_ratio")),
                ]
            )
    table(["Degrees of freedom", "Level", "VaR ratio", "ES ratio", "At fixed default correlations: VaR", "ES"], rows)
    say(
        *(
            f"At {row['df']:g} degrees of freedom: {row['no_solution']}"
            for row in document["student_t"]
            if "no_solution" in row
        )
    )


def attempt(document: Document) -> None:
    record = document.get("attempt", document)
    if "results" in document:
        say(
            f"{document['run_id']}: {document['portfolio']} at {document['as_of'] or 'no stated date'}, "
            f"calibration {document['calibration_id'] or 'none'}",
            "",
        )
        figures(document["results"])
    outcome = record["outcome"]
    say(
        f"{record['attempt_id']} ({record['flow']}) is {outcome['status']}. {outcome.get('message') or ''}".strip(),
        f"Started {record['started_at']} by {record['started_by']} through '{record['trigger']}', Prefect run "
        f"{record['prefect_run']}",
        "Versions: " + ", ".join(f"{name} {version[:40]}" for name, version in record["environment"].items()),
        "",
    )
    listing([*record["inputs"], *document.get("calibration_inputs", [])], ["role", "location", "sha256"])
    listing(record["checks"], ["description", "passed", "observed", "low", "high"])
    listing(document.get("reports", []))
    if "hash" in document:
        say(f"Record {document['record']} of the chain, hash {document['hash']}")
    say("--json adds the settings and parameters in full.")


def verification(document: Document) -> None:
    say(*document["problems"])
    scope = "The bundle's rows and files, and its" if document["excerpt"] else "Every row and file, and the"
    say(f"{scope} chain of {document['records']:,} records, are intact." if document["ok"] else "Verification failed.")
    say(f"Head: {document['head']}")


def replay(document: Document) -> None:
    listing([{key: str(value) for key, value in row.items()} for row in document["differences"]])
    listing([{"environment": name, **change} for name, change in document["environment_changes"].items()])
    tolerance = document["tolerance"]
    within = f"{tolerance['relative']:.1%} plus {tolerance['standard_errors']} standard errors"
    verdict = (
        "the same bits"
        if document["identical"]
        else f"the same figures within {within}"
        if document["ok"]
        else "different figures"
    )
    say(f"The replay of {document['run_id']} gives {verdict}.")


def files(document: Document) -> None:
    say(*document["files"])


def selftest(document: Document) -> None:
    rows = document["figures"]
    table(
        ["Source", "Figure", "Published", "Computed", "Tolerance", ""],
        (
            [
                row["source"],
                row["figure"],
                *(f"{row[key]:.6g}" for key in ("published", "computed", "tolerance")),
                "ok" if row["passed"] else "DIFFERS",
            ]
            for row in rows
        ),
    )
    say(
        *document["notes"], "", ", ".join(f"{name} {version[:40]}" for name, version in document["environment"].items())
    )
    say(f"{sum(row['passed'] for row in rows)} of {len(rows)} figures agree.")
