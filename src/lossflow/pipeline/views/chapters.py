"""Puts a run's page together from `SECTIONS`."""

from __future__ import annotations

from dataclasses import dataclass, replace

from lossflow.pipeline.sections import SECTIONS, Content, Section
from lossflow.pipeline.views import section_rows
from lossflow.pipeline.views.run import RunView
from lossflow.records import NotedRecord, Record
from lossflow.reports import pages
from lossflow.reports.formats import words
from lossflow.reports.summaries import Summarised, Summary, Table
from lossflow.store.banners import banner_html


@dataclass(frozen=True)
class Chapter:
    """A section under its own heading. `title` is its entry in the navigation."""

    anchor: str
    title: str
    heading: str
    html: str


def run_page(run: RunView) -> str:
    """A section whose template prints nothing gets no heading and no link."""
    within: dict[str, list[str]] = {}
    own_chapters = []
    for section in SECTIONS:
        fragment = _rendered(section, run)
        if not fragment.html:
            continue
        if section.chapter is not None:
            within.setdefault(section.chapter, []).append(fragment.html)
        else:
            title = section.title or words(section.task)
            own_chapters.append(Chapter(section.name, title, fragment.heading or title, fragment.html))
    return pages.page(
        "run.html",
        run=run,
        money=run.money,
        banner=banner_html(run.banner),
        sections_within=within,
        own_chapters=own_chapters,
    )


def _rendered(section: Section, run: RunView) -> pages.Fragment:
    content = run.sections.get(section.name)
    return pages.section(
        section.name,
        section=section,
        content=content,
        summaries=lambda: [_summary(answer, run) for answer in _answers(content)],
        run=run,
        money=run.money,
        rows=section_rows,
    )


def _answers(content: Content | None) -> tuple[Record, ...]:
    if content is None:
        return ()
    return content if isinstance(content, tuple) else (content,)


def _summary(answer: Record, run: RunView) -> Summary:
    """With only the notes that it adds to the page. A record that has no summary is a table of its fields."""
    if isinstance(answer, NotedRecord):
        answer = replace(answer, notes=run.notes.added(answer.notes))
    if isinstance(answer, Summarised):
        return answer.summary()
    return Summary.of([Table.of([answer.to_dict()])])
