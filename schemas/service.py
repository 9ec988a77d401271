"""Settings of the unattended service."""

from __future__ import annotations

from pydantic import Field

from lossflow.models.core.parameters import NonNegative, Positive, Strict


class ServiceSettings(Strict):
    cron: str = Field("0 6 1 * *", description="When to calibrate")
    timezone: str = Field("UTC", description="Of that schedule")
    host: str = Field("127.0.0.1", description="Any other address needs Prefect's authentication")
    port: int = Field(4200, ge=1, le=65535, description="Of Prefect's server and UI")
    settle_seconds: Positive = Field(10, description="How long a file in the inbox must stay unchanged")
    retry_seconds: tuple[Positive, ...] = Field((5, 30), description="Pauses before trying again after a passing fault")
    lock_seconds: Positive = Field(60, description="How long to wait for another program to release the store")
    webhook: str | None = Field(None, description="URL that gets failures, held calibrations and breaches as JSON")
    webhook_seconds: Positive = Field(10, description="The most time that a flow spends on the webhook, with retries")
    overdue_minutes: Positive = Field(
        60, description="How long `status` lets a file wait, a due calibration lag, or a team's worker stay silent"
    )
    least_free_megabytes: NonNegative = Field(1000, description="`status` fails if the workspace's disk has less")
    dask_scheduler: str | None = Field(None, description="Address of a Dask scheduler for a run's simulations")
