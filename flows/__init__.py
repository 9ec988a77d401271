"""Prefect flows: the order of steps and nothing else.

Importing this package first keeps Prefect from reporting home and from sending loopback calls to a proxy, and gives it
a home folder that it can write.
"""

import os

from lossflow import caches

caches.prefect_home()

os.environ.setdefault("DO_NOT_TRACK", "1")
for _setting in (
    "PREFECT_SERVER_ANALYTICS_ENABLED",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT",
):
    os.environ.setdefault(_setting, "false")

_direct = [host for host in (os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")).split(",") if host]
if "*" not in _direct:
    os.environ.update(
        dict.fromkeys(("no_proxy", "NO_PROXY"), ",".join(dict.fromkeys([*_direct, "127.0.0.1", "localhost"])))
    )
