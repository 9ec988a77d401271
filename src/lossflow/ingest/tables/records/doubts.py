"""What the counts leave out, and the signs that the records are not all that there should be."""

from __future__ import annotations

import numpy as np

from lossflow.ingest.tables.contents import quoted
from lossflow.ingest.tables.records import SETTING
from lossflow.ingest.tables.records.paths import Traced
from lossflow.ingest.tables.records.snapshots import FEW_OBLIGORS, OFTEN_UNCHANGED
from lossflow.ingest.tables.records.stack import Stack, counted
from lossflow.ingest.tables.records.tally import DEFAULTED, WITHDRAWN, Tally
from lossflow.models.core.wording import first_few
from lossflow.schemas.inputs import RecordSettings
from lossflow.schemas.records import FIRST_RATING, OUT, UNRATED, WITHDRAWAL_WEIGHTS, Paths, Years, starts_of_runs

# Even in a long history of weak credits, more than a tenth of the obligors never default.
NEARLY_ALL = 0.9
# Where so many are expected, to find none is no chance. Defaults cluster, so this is well above a Poisson bound.
MANY_DEFAULTS = 10
MANY_RECORDS = 50
# A pause in the records is suspect from this length, if it is also so many times the usual one.
LONG_PAUSE_YEARS = 0.25
UNUSUAL_PAUSE = 3
# A true cure takes months of probation, so one within this time is more likely a rating that was not yet updated.
QUICK_CURE_YEARS = 0.15
# More than this share of defaults without an earlier record suggests ids that do not match.
MANY_STRANGERS = 0.1
# To lose more than this share of the defaults moves a PD by more than its rounding.
MANY_LATE_DEFAULTS = 0.02
# A book in which nobody leaves in so many obligor-years has lost its exits.
MANY_OBLIGOR_YEARS = 1000
# The worst rating is suspect if its obligors leave so many times as often as the others.
LEAVES_MORE_OFTEN = 2
_WITHDRAWALS = {"stay": "stay in their cohort", "half": "count half", "leave": "leave their cohort"}


def require_defaults(stack: Stack, traced: Traced) -> None:
    """Refuse records that cannot give a rate: those without defaults, and those of defaulters alone."""
    paths = traced.paths
    defaulters = int(starts_of_runs(paths.obligor[paths.state == paths.default]).sum())
    obligors = np.count_nonzero(paths.is_first)
    if not defaulters:
        remedy = f"Name its labels in {SETTING}.default_labels, or its flag in {SETTING}.columns.default"
        if final := _final_ratings(paths):
            remedy += f". No obligor goes on from {quoted(final)}"
        if traced.form == "snapshots":
            remedy += ". If defaulters vanish from the snapshots, add a table of obligor_id and default_date"
        raise stack.refusal("holds no default", remedy)
    if obligors >= FEW_OBLIGORS and defaulters > NEARLY_ALL * obligors:
        message = f"{defaulters:,} of the {obligors:,} obligors default"
        if defaulters == obligors:
            raise stack.refusal(message, "Add the records of those that did not, for a rate needs the survivors too")
        stack.warn("nearly_all_default", f"{message}. If the records were chosen by default, the rates are too high.")


def _final_ratings(paths: Paths) -> list[str]:
    """Those that obligors move to, and that none leaves for another rating."""
    moved = np.flatnonzero((paths.state != paths.before) & (paths.before != OUT) & (paths.state != OUT))
    entries = np.bincount(paths.state[moved], minlength=paths.default)[FIRST_RATING:]
    departures = np.bincount(paths.before[moved], minlength=paths.default)[FIRST_RATING:]
    return [name for k, name in enumerate(paths.ratings) if entries[k] and not departures[k]]


def question(stack: Stack, traced: Traced, years: Years, counts: Tally, settings: RecordSettings) -> None:
    if traced.form == "changes":
        _question_pauses(stack, traced, years)
    _account_for_defaults(stack, traced, years, counts)
    _account_for_cures(stack, traced.paths)
    _question_calm_ends(stack, years, counts)
    _account_for_withdrawals(stack, traced, counts, settings)
    _question_ratings(stack, traced, counts, settings)
    paths = traced.paths
    moves_sector = (paths.sector[1:] != paths.sector[:-1]) & ~paths.is_first[1:]
    if movers := int(starts_of_runs(paths.obligor[1:][moves_sector]).sum()):
        message = f"The sector changes for {counted(movers, 'obligor')}. That at a year's start counts for the year."
        stack.note("sector_changes", message)


def _question_pauses(stack: Stack, traced: Traced, years: Years) -> None:
    """A stray date, or a missing file, would add years in which nobody seems to default."""
    paths = traced.paths
    clock = paths.clock
    per_time = paths.rows_by_time.copy()
    place = years.places(clock)
    per_year = np.bincount(place + 1, per_time, len(years.names) + 2)[1:-1]
    silent = [str(name) for name in years.names[per_year == 0]]
    # Defaults come in waves, and the first day holds the whole book. The other records tell the usual pace.
    per_time -= np.bincount(paths.when[paths.state == paths.default], minlength=len(per_time))
    per_time[clock.times <= traced.observed[0]] = 0
    pace = np.bincount((clock.times // clock.units_a_year - clock.times[0] // clock.units_a_year).astype(int), per_time)
    usual = float(np.median(pace[pace > 0])) if pace.any() else 0.0
    times = np.append(clock.times[per_time > 0], max(years.bounds[-1], traced.last_time))
    pauses = np.diff(times)
    is_busy = len(pauses) > 1 and max(usual, float(pace.mean())) >= MANY_RECORDS
    if silent and is_busy:
        raise stack.refusal(
            f"has no record at all in {first_few(silent, 8, str)}, though other years have many",
            "Add the missing records, correct stray dates, or set history.start or history.as_of",
        )
    if silent:
        message = f"No record is of {first_few(silent, 8, str)}. Such a year counts as one without defaults."
        stack.warn("years_without_records", message)
    elif is_busy:
        expected = pauses / clock.units_a_year * usual
        is_long = pauses > max(LONG_PAUSE_YEARS * clock.units_a_year, UNUSUAL_PAUSE * float(np.median(pauses)))
        is_inside = (times[1:] > years.bounds[0]) & (
            times[:-1] < years.bounds[-1] - LONG_PAUSE_YEARS * clock.units_a_year
        )
        for k in np.flatnonzero(is_long & is_inside & (expected >= MANY_RECORDS))[:1]:
            span = f"between {clock.name(times[k])} and {clock.name(times[k + 1])}"
            stack.warn("records_pause", f"No rating is dated {span}. If records are missing, those rates are too low.")


def _account_for_defaults(stack: Stack, traced: Traced, years: Years, counts: Tally) -> None:
    paths = traced.paths
    is_default = paths.state == paths.default
    new = np.flatnonzero(is_default & (paths.before != paths.default))
    new = new[np.append(years.counted, False)[years.places(paths.clock)[paths.when[new]]]]
    in_cohorts = int(counts.by_sector[..., DEFAULTED].sum())
    if len(new) > in_cohorts:
        stack.note(
            "defaults_outside_cohorts",
            f"The cohorts hold {in_cohorts:,} of the {counted(len(new), 'default')} in these years. The others are of "
            "obligors in no counted cohort at the year's start, or are an obligor's second in one year.",
        )
    strangers = np.count_nonzero(paths.is_first[new] & (paths.clock.times[paths.when[new]] > traced.observed[0]))
    if strangers > MANY_STRANGERS * len(new):
        message = (
            f"An obligor has no record before its default in {strangers:,} of {len(new):,} cases, which count nowhere."
        )
        stack.warn("defaults_of_strangers", f"{message} Check that the ids match.")
    late = int(np.count_nonzero(~paths.is_first[new] & (paths.before[new] == OUT)))
    if late:
        message = (
            f"A default follows a withdrawal in {counted(late, 'case')}. It counts if both are in one year, but never "
            f"in the methods by duration. If such obligors had not left, set {SETTING}.workout_months."
        )
        (stack.warn if late > MANY_LATE_DEFAULTS * len(new) else stack.note)("defaults_after_withdrawal", message)


def _account_for_cures(stack: Stack, paths: Paths) -> None:
    after_default = np.flatnonzero(paths.before == paths.default)
    cures = after_default[(paths.state[after_default] != paths.default) & (paths.state[after_default] != OUT)]
    if not len(cures):
        return
    message = "The default still counts, and the obligor joins the next cohort, in which it may default again."
    stack.note("cures", f"A rating follows a default in {counted(len(cures), 'case')}. {message}")
    clock = paths.clock
    was_brief = paths.before[cures - 1] != paths.default
    was_brief &= (
        clock.times[paths.when[cures]] - clock.times[paths.when[cures - 1]] < QUICK_CURE_YEARS * clock.units_a_year
    )
    if (brief := int(was_brief.sum())) > max(MANY_DEFAULTS, len(cures) / 2):
        message = f"Of the cures, {brief:,} come within weeks of the default."
        stack.warn("quick_cures", f"{message} If the ratings only lag behind it, a default may count in two years.")


def _question_calm_ends(stack: Stack, years: Years, counts: Tally) -> None:
    """Databases often reach back only for those who survived, and the latest defaults are often booked late."""
    members = counts.by_sector.sum(axis=(1, 2))
    defaults = counts.by_sector[..., DEFAULTED].sum(axis=1)
    if not defaults.any():
        stack.warn("no_defaults_counted", "No member of a cohort defaults, so every rate is 0.")
        return
    first, last = np.flatnonzero(defaults)[[0, -1]]
    rate = defaults.sum() / members[first : last + 1].sum()
    ends = (
        (slice(0, first), "If the records reach back only for survivors, set history.start"),
        (slice(last + 1, None), "If their defaults are not yet recorded, set history.as_of"),
    )
    for calm, advice in ends:
        if (expected := rate * members[calm].sum()) >= MANY_DEFAULTS:
            names = first_few(map(str, years.names[calm]), 8, str)
            message = f"Nobody defaults in {names}, where the other years' rate would give {expected:,.0f}. {advice}."
            stack.warn("years_without_defaults", message)


def _account_for_withdrawals(stack: Stack, traced: Traced, counts: Tally, settings: RecordSettings) -> None:
    members = int(counts.by_sector.sum())
    defaults = int(counts.by_sector[..., DEFAULTED].sum())
    withdrawn = int(counts.by_sector[..., WITHDRAWN].sum())
    if 0 < withdrawn < members:
        rates = [
            f"{defaults / (members - (1 - weight) * withdrawn):.3%} under {name}"
            for name, weight in WITHDRAWAL_WEIGHTS.items()
        ]
        stack.note(
            "withdrawals",
            f"Withdrawals, {withdrawn:,} in all, {_WITHDRAWALS[settings.withdrawals]}. By {SETTING}.withdrawals, the "
            f"pooled default rate is {', '.join(rates)}.",
        )
    paths = traced.paths
    if traced.form == "snapshots" and withdrawn:
        message = "A defaulter that leaves the book before a snapshot shows it in default counts as withdrawn."
        advice = "A table of obligor_id and default_date would add such defaults."
        if stack.has("default_date"):
            advice = "One with a default date does not."
        stack.note("vanished_defaulters", f"{message} {advice}")
    elif not withdrawn and members >= MANY_OBLIGOR_YEARS:
        repeats = np.count_nonzero((paths.state == paths.before) & ~paths.is_first)
        is_renewed = traced.form == "changes" and repeats > OFTEN_UNCHANGED * np.count_nonzero(~paths.is_first)
        advice = f"Set {SETTING}.lapse_months" if is_renewed else "Record their exits"
        message = "No obligor ever leaves. If repaid ones stay in the cohorts for good, the rates are too low."
        stack.warn("no_withdrawals", f"{message} {advice}.")


def _question_ratings(stack: Stack, traced: Traced, counts: Tally, settings: RecordSettings) -> None:
    ratings = traced.paths.ratings
    exits = counts.exits.sum(axis=1)
    members = counts.moves.sum(axis=1) + exits
    if ratings and members[UNRATED]:
        message = (
            f"Obligors without a rating count in the rates, and not in the matrix: {members[UNRATED]:,} in all years."
        )
        stack.note("unrated_obligors", message)
    held = [state for state in range(FIRST_RATING, len(members)) if members[state]]
    if len(held) < 2:
        return
    *better, worst = held
    name = ratings[worst - FIRST_RATING]
    # Nobody goes on from a code for default or withdrawal, such as 99, that was taken for a rating.
    if counts.moves[worst].sum() == counts.moves[worst, worst] >= MANY_RECORDS and counts.moves[better, worst].any():
        advice = f"If it is default or a withdrawal, list it in {SETTING}.default_labels or withdrawn_labels."
        stack.warn("rating_is_final", f"No obligor goes on from '{name}', which is read as the worst rating. {advice}")
    expected = members[worst] * exits[better].sum() / members[better].sum()
    if exits[worst] > LEAVES_MORE_OFTEN * expected + MANY_DEFAULTS:
        stack.warn(
            "worst_rated_vanish",
            f"Of those rated '{name}', {exits[worst]:,} leave without default, where the other "
            f"ratings' pace would give {expected:,.0f}. If they defaulted, the rates are too low.",
        )
    upper = held[: len(held) // 2]
    lower = held[len(held) // 2 :]
    expected = members[upper].sum() * counts.moves[lower, -1].sum() / members[lower].sum()
    if not settings.ratings and counts.moves[upper, -1].sum() > LEAVES_MORE_OFTEN * expected + MANY_DEFAULTS:
        message = "The ratings that are taken for the better ones default more often than the others."
        stack.warn("rating_order_in_doubt", f"{message} List them from the best in {SETTING}.ratings.")
