"""A new workspace's settings file, prefect.yaml and input templates."""

from __future__ import annotations

from importlib import resources
from pathlib import Path

from lossflow.operations.deployments import prefect_yaml
from lossflow.schemas.describe import commented_template
from lossflow.workspace import Workspace, write_whole

TEMPLATES = ("portfolio.csv", "history.csv", "records.csv", "parameters.yaml")


def initialise(workspace: Workspace) -> dict[Path, bool]:
    """Each file, and whether it was written: one that exists is never touched."""
    workspace.make_folder(workspace.inbox)
    files = {workspace.settings: commented_template().encode()}
    files[workspace.root / "prefect.yaml"] = prefect_yaml(workspace).encode()
    files |= {
        workspace.root / "templates" / name: (resources.files("lossflow.data") / f"template_{name}").read_bytes()
        for name in TEMPLATES
    }
    written = {path: not path.exists() for path in files}
    for path in filter(written.get, files):
        write_whole(path, files[path])
    return written
