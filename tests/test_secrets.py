"""Secrets in URLs that are misplaced or oddly written. Nothing here looks up a name or connects."""

import httpx
import pytest
import sqlalchemy as sa

import lossflow
from lossflow.ingest.sources.secrets import MaskNumbers, masked, masked_webhook, revealed, without_url_secrets
from lossflow.pipeline.attempts import attempting, message_of

START = {"trigger": "command line", "prefect_run": None, "arguments": {}}
DATABASE = "postgresql://risk:SEKRET, SEKRET@127.0.0.1/credit"
HOOK = "http://127.0.0.1/services/SEKRET"


def kept_in(workspace):
    files = b"".join(path.read_bytes() for path in workspace.rglob("*") if path.is_file())
    return files.decode(errors="ignore") + lossflow.sql("FROM attempts JOIN outcomes USING (attempt_id)").to_json()


@pytest.mark.parametrize(
    ("url", "stored"),
    [
        ("http://bot:SEKRET@${HOST}/hook?token=SEKRET", "http://${HOST}/***"),
        ("http://host/SEKRET/${HOST}", "http://host/***"),
        ("http://host#SEKRET", "http://host/***"),
        ("https://host/SEKRET@SEKRET/hook", "https://host/***"),
        ("${HOST}/services/SEKRET", "***"),
        ("host/services/SEKRET", "***"),
        ("${HOST}", "${HOST}"),
        ("https://host/${HOST}", "https://host/${HOST}"),
    ],
)
def test_a_webhook_keeps_only_its_host_and_variables(url, stored, monkeypatch):
    monkeypatch.setenv("HOST", "receiver")
    hidden = masked_webhook(url)
    assert MaskNumbers().applied(hidden) == stored
    assert revealed(masked_webhook(hidden)) == url.replace("${HOST}", "receiver")
    assert without_url_secrets(f"webhook: {url}\n".encode()).decode() == f"webhook: {stored}\n"


def test_accepted_settings_keep_no_secret_and_all_else(write, workspace):
    text = f"""service: {{webhook: 127.0.0.1/services/SEKRET1}}
portfolio: {{table: "{DATABASE}"}}
#  webhook: {HOOK}2
history: {{sources: ["http://127.0.0.1:80/rates.csv"]}}  # ask risk@bank
"""
    with attempting("run", START, write("s.yaml", text), None, None):
        pass
    assert "SEKRET" not in kept_in(workspace)
    assert text.splitlines()[-1] in kept_in(workspace)


@pytest.mark.parametrize(
    "text",
    [
        f"history: {DATABASE}\nportfolio: {HOOK}\ndeals: ['{DATABASE}']\nservice: {HOOK}",
        f"portfolio: {{control: '{DATABASE}', join: '{HOOK}'}}\nengines: ['{HOOK}']\n'{DATABASE}': 1",
        f"service: {{webhook: {{url: '{HOOK}3'}}, hook: '{HOOK}4', webhok: 127.0.0.1/SEKRET5}}",
        f"service:\n  'webhook': '{HOOK}6'\n  x: [",
    ],
)
def test_refused_settings_show_and_keep_no_secret(text, write, workspace):
    with pytest.raises(lossflow.InputError) as refusal, attempting("run", START, write("s.yaml", text), None, None):
        pass
    assert "SEKRET" not in str(refusal.value) + kept_in(workspace)


def test_a_model_made_in_python_shows_no_secret():
    with pytest.raises(lossflow.InputError, match=r"it is 'postgresql://\*\*\*'"):
        lossflow.Parameters(sectors=DATABASE)


@pytest.mark.parametrize("scheme", ["postgresql", "https"])
@pytest.mark.parametrize("password", ["SEK@RET/SEK", "SEK/RET@SEK", "SEK@RET?SEK"])
def test_a_password_that_could_pass_for_the_host_is_refused(scheme, password):
    url = f"{scheme}://risk:{password}@host/credit"
    for mask in (masked, masked_webhook):
        with pytest.raises(lossflow.InputError, match=r"\$\{VARIABLE\}") as refusal:
            revealed(mask(url))
        assert not any(part in f"{refusal.value} {mask(url)}" for part in ("SEK", "RET"))
        assert message_of(refusal.value) == str(refusal.value)


def test_a_stored_message_loses_its_secrets_and_nothing_else():
    text = "http://host/a?key={}: no answer (http://host/b?key=${{KEY}})."
    assert message_of(lossflow.LossflowError(text.format("SEKRET"))) == text.format("***")


def test_a_password_that_is_clear_reaches_the_driver_whole(monkeypatch):
    monkeypatch.setenv("WORD", "a@b/c")
    for typed, password in {"a@b": "a@b", "a/b": "a/b", "${WORD}": "a@b/c"}.items():
        url = sa.make_url(revealed(masked(f"postgresql://risk:{typed}@host/credit")))
        assert (url.password, url.host) == (password, "host")
    for typed in ("http://risk:${WORD}@host/a@b", "http://host:80/a@b"):
        assert httpx.URL(revealed(masked(typed))).host == "host"
    with pytest.raises(lossflow.InputError, match="where the URL's password ends"):
        revealed(masked("http://risk:a/b@host/rates"))
