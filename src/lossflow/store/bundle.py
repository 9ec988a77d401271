"""One run as a zip file: a small workspace that verifies and replays by itself.

It holds the whole chain of hashes, so its head can be compared with the store's, but the rows and files
of this run and its calibration only.
"""

from __future__ import annotations

import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from lossflow.errors import InputError
from lossflow.store.archive import archived_path
from lossflow.store.banners import banner, misleads
from lossflow.store.database import Session, Store, now
from lossflow.store.queries import find_run
from lossflow.store.standing import Standing, standing_of
from lossflow.store.tables import TABLES
from lossflow.store.verification.excerpts import subjects_of_run
from lossflow.workspace import Workspace, write_whole

# What reading a zip file raises if it is cut short, damaged, encrypted, or none at all.
DAMAGED_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def write_bundle(store: Store, run: str, target: Path | None) -> Path:
    # The store is held only for reading the rows, and the reports that go with them.
    with store.session() as source:
        run_id = find_run(source, run)["run_id"]
        records, kept = _records(source, run_id)
        tables = {name: source.arrow(f"SELECT * FROM {name} WHERE record IN ?", kept) for name in TABLES}
        reports = _reports(store.workspace, tables["reports"])
        standing = standing_of(source, run_id)
    files = _with_status(reports, standing)
    with tempfile.TemporaryDirectory() as folder:
        copy = Store(Workspace.at(folder))
        with copy.session(write=True) as session:
            for name, rows in {"records": records, **tables}.items():
                session.insert(name, rows)
            session.append("excerpt", run_id, {"excerpts": [{"kept": record} for record in kept]})
        packed = Path(folder, "bundle.zip")
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as bundle:
            bundle.write(copy.workspace.database, copy.workspace.database.name)
            for sha256 in tables["inputs"]["sha256"].unique().to_pylist():
                path = archived_path(store.workspace, Path(sha256).name)
                if path.exists():
                    bundle.write(path, f"archive/{path.name}")
            for name, content in files.items():
                bundle.writestr(name, content)
        target = target or Path(f"{run_id}.zip")
        write_whole(target, packed.read_bytes())
    return target


def _records(source: Session, run_id: str) -> tuple[pa.Table, list[int]]:
    """The store's chain, and the records whose rows come along. A signed head vouches for the run too."""
    last = (source.head() or {})["record"]
    kept = source.rows(
        """SELECT record FROM records WHERE record <= ?
           AND (split_part(subject, ' ', 1) IN ? OR record IN (SELECT record FROM signatures WHERE subject_id IS NULL))
           ORDER BY record""",
        last,
        sorted(subjects_of_run(source, run_id)),
    )
    return source.arrow("SELECT * FROM records WHERE record <= ?", last), [row["record"] for row in kept]


def _reports(workspace: Workspace, rows: pa.Table) -> dict[str, bytes]:
    paths = (workspace.reports / Path(path).name for path in rows["path"].unique().to_pylist())
    return {f"reports/{path.name}": path.read_bytes() for path in paths if path.exists()}


def _with_status(reports: dict[str, bytes], standing: Standing) -> dict[str, bytes]:
    """A report that misleads is left out. A new one would fail verification, since the chain lacks its checksum."""
    run_id = standing.run.run_id
    status = banner(standing)
    lines = [f"The status of {run_id} at the export, {now()}: {status.label}.", *status.sentences]
    files = dict(reports)
    name = f"reports/{run_id}.html"
    if name in files and misleads(files[name], standing):
        del files[name]
        lines.append(f"Its report did not say so, and is left out. `lossflow report {run_id}` writes it again.")
    return {**files, "status.txt": "".join(f"{line}\n" for line in lines).encode()}


@contextmanager
def opened_bundle(path: Path) -> Iterator[Store]:
    remedy = "`lossflow audit export` writes one, and `lossflow restore --check` verifies a backup"
    with tempfile.TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(path) as bundle:
                bundle.extractall(folder)
        except DAMAGED_ZIP as error:
            raise InputError(f"is not a bundle ({error})", remedy, source=str(path)) from None
        store = Store(Workspace.at(folder))
        if not store.exists:
            raise InputError("is not a bundle, as it holds no store", remedy, source=str(path))
        yield store
