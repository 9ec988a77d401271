"""What a reader is told of a run's standing: on its page, in the terminal, and with whatever is made from it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from markupsafe import Markup

from lossflow.notes import Note, Notes, reading, warning
from lossflow.reports import formats
from lossflow.store.standing import ListedRun, RunDecision, Standing

# More would push the figures off the first screen. The index lists them all.
OTHER_RUNS_SHOWN = 5


def cautions(standing: Standing) -> Notes:
    """What has happened since a run that bears on whether its figures are those to quote."""
    return (*_of_status(standing), *_of_calibration(standing))


def _of_status(standing: Standing) -> Iterator[Note]:
    run = standing.run
    if run.status == "withdrawn":
        yield warning("run_withdrawn", f"Run {run.run_id} was {_decided(standing.decisions[-1])}")
    elif successor := standing.superseded_by:
        yield warning("run_superseded", f"Run {run.run_id} is superseded by {successor.run_id}.")
    elif run.status == "unofficial" and standing.official:
        yield warning(
            "run_unofficial",
            f"Run {run.run_id} is not official: {standing.official.run_id} is signed off for {_snapshot(run)}, "
            f"and stands until it is withdrawn or another is signed off. {_difference(standing.official, run)}",
        )
    elif later := [other for other in standing.others if other.status == "unofficial"]:
        message = f"A later run of {_snapshot(run)}, {later[-1].run_id}, is not signed off, so {run.run_id} stands."
        yield warning("later_run_not_signed_off", message)


def _of_calibration(standing: Standing) -> Iterator[Note]:
    if standing.calibration_decided_since:
        status = standing.calibration_status
        message = f"The calibration of {standing.run.run_id}, {standing.run.calibration_id}, has since been {status}."
        yield (reading if status == "approved" else warning)(f"calibration_since_{status}", message)


def supersession(standing: Standing) -> Notes:
    """What an official run changes against the one that it displaced."""
    run = standing.run
    earlier = standing.supersedes
    if earlier is None:
        return ()
    message = f"This run supersedes {earlier.run_id} for {_snapshot(run)}. {_difference(earlier, run)}"
    needs_a_look = not run.signed_off and not _same_figures(earlier, run)
    return ((warning if needs_a_look else reading)("supersedes_run", message),)


def _of_comparison(standing: Standing) -> Iterator[Note]:
    earlier = standing.compared_with
    if earlier and earlier.is_set_aside:
        message = f"What moved is measured from {earlier.run_id}, which is now {earlier.status}."
        yield warning("compared_run_set_aside", message)


def _snapshot(run: ListedRun) -> str:
    return f"'{run.portfolio}' at {run.as_of}"


def _decided(decision: RunDecision) -> str:
    day = decision.decided_at.partition("T")[0]
    signed = ", with a signature" if decision.signed else ""
    return f"{decision.decision} by {decision.decided_by} on {day}{signed}: {decision.reason.removesuffix('.')}."


def _same_figures(first: ListedRun, second: ListedRun) -> bool:
    same_terms = (first.currency, first.engine, first.level) == (second.currency, second.engine, second.level)
    return same_terms and math.isclose(first.ead, second.ead) and math.isclose(first.capital, second.capital)


def _difference(earlier: ListedRun, run: ListedRun) -> str:
    if _same_figures(earlier, run):
        return "Exposure and capital are the same in both."
    same_terms = (earlier.engine, earlier.level) == (run.engine, run.level)

    def figures(of: ListedRun) -> str:
        terms = "" if same_terms else f" by {of.engine} at {formats.level(of.level)}"
        return f"exposure of {of.spoken(of.ead)} and capital of {of.spoken(of.capital)}{terms}"

    change = ""
    if earlier.currency == run.currency and earlier.capital > 0:
        change = f" ({formats.percent(run.capital / earlier.capital - 1, signed=True)})"
    return f"That run has {figures(earlier)}; this one has {figures(run)}{change}."


@dataclass(frozen=True)
class Banner:
    """The standing in full. `runs` are those that the sentences refer to."""

    label: str
    is_set_aside: bool
    sentences: tuple[str, ...]
    runs: tuple[ListedRun, ...]


def banner(standing: Standing) -> Banner:
    """A superseded run names only its successor, so that a further run need not rewrite every earlier page."""
    run = standing.run
    sentences: list[str] = []
    if run.status == "undated":
        sentences.append("The snapshot has no date, so this run is not the official figure of any.")
    if run.status == "unknown":
        sentences.append("A bundle lacks the other runs, so only its workspace can say whether this one is official.")
    if run.signed_off:
        sentences.append(f"It was {_decided(standing.decisions[-1])}")
    sentences += [*supersession(standing), *cautions(standing), *_of_comparison(standing)]
    if run.status == "official":
        runs = standing.others[-OTHER_RUNS_SHOWN:]
        if len(runs) < len(standing.others):
            sentences.append(f"Of {len(standing.others)} other runs of this date, the latest {len(runs)} follow.")
    else:
        instead = standing.superseded_by or standing.official
        runs = (instead,) if instead else ()
    earlier_decisions = tuple(f"Earlier, it was {_decided(decision)}" for decision in standing.decisions[:-1])
    return Banner(run.label, run.is_set_aside, (*sentences, *earlier_decisions), runs)


def banner_html(banner: Banner) -> Markup:
    """Rendered apart, so that a written page can be searched for it to learn whether the page is out of date."""
    # The pages bring the charts' library, which most readers of a standing never need.
    from lossflow.reports import pages

    return Markup(pages.page("run/standing.html", banner=banner))


def shows(page: bytes, standing: Standing) -> bool:
    return banner_html(banner(standing)).encode() in page


def misleads(page: bytes, standing: Standing) -> bool:
    """A page of release 0.1 gives no standing, which is no fault while there is nothing to warn of."""
    if standing.run.status == "unknown" or shows(page, standing):
        return False
    return b'<section class="standing' in page or any((*cautions(standing), *_of_comparison(standing)))
