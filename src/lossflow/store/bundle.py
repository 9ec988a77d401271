"""One run as a zip file: a small workspace that verifies and replays by itself.

It holds the whole chain of hashes, so its head can be compared with the store's, but the rows and files
of this run and its calibration only.
"""

from __future__ import annotations

import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lossflow.errors import InputError
from lossflow.store.archive import archived_path
from lossflow.store.database import Store
from lossflow.store.queries import find_run
from lossflow.store.tables import TABLES
from lossflow.workspace import Workspace, write_whole


def write_bundle(store: Store, run: str, target: Path | None) -> Path:
    with tempfile.TemporaryDirectory() as folder, store.session() as source:
        found = find_run(source, run)
        calibration = (
            source.first("SELECT attempt_id FROM calibrations WHERE calibration_id = ?", found["calibration_id"]) or {}
        )
        subjects = [found["run_id"], found["attempt_id"], found["calibration_id"], calibration.get("attempt_id")]
        kept = [
            row["record"]
            for row in source.rows("SELECT record FROM records WHERE split_part(subject, ' ', 1) IN ?", subjects)
        ]
        copy = Store(Workspace.at(folder))
        with copy.session(write=True) as session:
            session.insert("records", source.arrow("SELECT * FROM records"))
            for name in TABLES:
                session.insert(name, source.arrow(f"SELECT * FROM {name} WHERE record IN ?", kept))
            session.append("excerpt", found["run_id"], {"excerpts": [{"kept": record} for record in kept]})
            files = {
                f"archive/{row['sha256']}": archived_path(store.workspace, row["sha256"])
                for row in session.rows("SELECT sha256 FROM inputs")
            }
            files |= {
                row["path"]: store.workspace.root / row["path"] for row in session.rows("SELECT path FROM reports")
            }
        packed = Path(folder, "bundle.zip")
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as bundle:
            for name, path in {copy.workspace.database.name: copy.workspace.database, **files}.items():
                if path.exists():
                    bundle.write(path, name)
        target = target or Path(f"{found['run_id']}.zip")
        write_whole(target, packed.read_bytes())
    return target


@contextmanager
def opened_bundle(path: Path) -> Iterator[Store]:
    with tempfile.TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(path) as bundle:
                bundle.extractall(folder)
        except (OSError, zipfile.BadZipFile) as error:
            raise InputError(
                f"is not a bundle ({error})", "Write one with `lossflow audit export`", source=str(path)
            ) from None
        yield Store(Workspace.at(folder))
