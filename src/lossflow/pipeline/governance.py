"""The public functions that decide on calibrations and runs, and say where a run stands."""

from __future__ import annotations

from lossflow.analysis.arguments import KINDS, LOCATION, TEXT, public
from lossflow.analysis.settings import Config
from lossflow.ingest.sources.opening import Location
from lossflow.pipeline.decisions import Decision, Request, SignedHead, decide_calibration, decide_run, sign
from lossflow.pipeline.loading import open_store
from lossflow.store import queries
from lossflow.store.standing import SIGNED_OFF, WITHDRAWN, Standing, standing_of

KINDS |= {"reason": TEXT, "key": LOCATION}


@public(by=TEXT)
def approve(
    calibration: str,
    reason: str,
    *,
    by: str | None = None,
    key: Location | None = None,
    config: Config = None,
    workspace: Location | None = None,
) -> Decision:
    """Let a held or rejected calibration take effect.

    Parameters
    ----------
    calibration : str
        Its id, the start or end of it, or `latest`.
    reason : str
        Why; it is recorded.
    by : str, optional
        A name to record beside the account. Four eyes go by the account alone.
    key : path, optional
        An SSH key to sign with; $LOSSFLOW_SIGNING_KEY if unset.
    config : path, dict or Settings, optional
        Settings, which can add to the workspace's rules but not lift them.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.

    Returns
    -------
    Decision
    """
    return decide_calibration(calibration, Request("approved", reason, by, key, config, workspace))


@public(by=TEXT)
def reject(
    calibration: str,
    reason: str,
    *,
    by: str | None = None,
    key: Location | None = None,
    config: Config = None,
    workspace: Location | None = None,
) -> Decision:
    """Refuse a held calibration, or withdraw an approved one, so that the one before is in force again.

    Parameters
    ----------
    calibration : str
        Its id, the start or end of it, or `latest`.
    reason : str
        Why; it is recorded.
    by : str, optional
        A name to record beside the account. Four eyes go by the account alone.
    key : path, optional
        An SSH key to sign with; $LOSSFLOW_SIGNING_KEY if unset.
    config : path, dict or Settings, optional
        Settings, which can add to the workspace's rules but not lift them.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.

    Returns
    -------
    Decision
    """
    return decide_calibration(calibration, Request("rejected", reason, by, key, config, workspace))


@public(by=TEXT)
def sign_off(
    run: str,
    reason: str,
    *,
    by: str | None = None,
    key: Location | None = None,
    config: Config = None,
    workspace: Location | None = None,
) -> Decision:
    """Make a run the official figure of its portfolio and date, until it is withdrawn or another is signed off.

    Parameters
    ----------
    run : str
        Its id, the start or end of it, or `latest`.
    reason : str
        Why; it is recorded.
    by : str, optional
        A name to record beside the account. Four eyes go by the account alone.
    key : path, optional
        An SSH key to sign with; $LOSSFLOW_SIGNING_KEY if unset.
    config : path, dict or Settings, optional
        Settings, which can add to the workspace's rules but not lift them.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.

    Returns
    -------
    Decision
    """
    return decide_run(run, Request(SIGNED_OFF, reason, by, key, config, workspace))


@public(by=TEXT)
def withdraw(
    run: str,
    reason: str,
    *,
    by: str | None = None,
    key: Location | None = None,
    config: Config = None,
    workspace: Location | None = None,
) -> Decision:
    """Take a run out of the official figures and of later comparisons. It stays in the store.

    Parameters
    ----------
    run : str
        Its id, the start or end of it, or `latest`.
    reason : str
        Why; it is recorded.
    by : str, optional
        A name to record beside the account. Four eyes go by the account alone.
    key : path, optional
        An SSH key to sign with; $LOSSFLOW_SIGNING_KEY if unset.
    config : path, dict or Settings, optional
        Settings, which can add to the workspace's rules but not lift them.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.

    Returns
    -------
    Decision
    """
    return decide_run(run, Request(WITHDRAWN, reason, by, key, config, workspace))


@public()
def run_status(run: str = queries.LATEST, *, workspace: Location | None = None) -> Standing:
    """Whether a run gives the official figure of its portfolio and date, and which run does.

    Parameters
    ----------
    run : str
        Its id, the start or end of it, or `latest`.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.

    Returns
    -------
    Standing
    """
    with open_store(workspace).session() as session:
        return standing_of(session, queries.find_run(session, run)["run_id"])


@public()
def sign_head(key: Location | None = None, *, workspace: Location | None = None) -> SignedHead:
    """Sign the head of the audit chain, and with it all that is stored so far.

    Parameters
    ----------
    key : path, optional
        An SSH key; $LOSSFLOW_SIGNING_KEY if unset.
    workspace : path, optional
        $LOSSFLOW_WORKSPACE or ./lossflow-workspace if unset.

    Returns
    -------
    SignedHead
    """
    return sign(open_store(workspace), key)
