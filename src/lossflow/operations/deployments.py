"""The prefect.yaml that deploys the flows to a team's own server."""

from __future__ import annotations

import json
from contextlib import suppress
from importlib import resources

from lossflow.analysis.settings import load_settings
from lossflow.errors import InputError
from lossflow.schemas.service import ServiceSettings
from lossflow.workspace import Workspace

DEPLOY = "prefect --no-prompt deploy --all"


def prefect_yaml(workspace: Workspace | None) -> str:
    """With the workspace's path and schedule. Without a workspace, it takes the path from LOSSFLOW_WORKSPACE."""
    service = ServiceSettings()
    if workspace is not None:
        with suppress(InputError):
            service = load_settings(None, workspace).service
    values = {
        "workspace": str(workspace.root) if workspace else "{{ $LOSSFLOW_WORKSPACE }}",
        "cron": service.cron,
        "timezone": service.timezone,
    }
    quoted = {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}
    command = DEPLOY if workspace else f"LOSSFLOW_WORKSPACE=/srv/lossflow {DEPLOY}"
    template = (resources.files("lossflow.data") / "template_prefect.yaml").read_text("utf-8")
    return template % {**quoted, "command": command}
