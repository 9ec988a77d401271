"""Four eyes and signatures, with real SSH keys and a synthetic book."""

import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import MIXED, mixed_book, needs, yearly_rates

import lossflow
from lossflow.pipeline import attempts, decisions
from lossflow.schemas.settings import GovernanceSettings
from lossflow.store import signatures
from lossflow.store.database import Store, now
from lossflow.store.rules import asked_rules
from lossflow.workspace import Workspace

CONFIG = {"engines": ["vasicek"], "calibration": {"bootstrap": 0}}
pytestmark = pytest.mark.usefixtures("prefect_server")


def log_in(monkeypatch, person):
    """A test cannot change its account."""
    for module in (attempts, decisions):
        monkeypatch.setattr(module, "current_user", lambda: person)


@pytest.fixture(scope="module")
def original(tmp_path_factory, prefect_server):
    """Ann has run a snapshot on her own calibration, under four eyes that only her --config asked for."""
    folder = tmp_path_factory.mktemp("four_eyes")
    config = {**CONFIG, "governance": {"four_eyes": True}}
    with pytest.MonkeyPatch.context() as monkeypatch:
        log_in(monkeypatch, "ann@desk")
        lossflow.run(mixed_book(20).assign(as_of="2025-03-31"), history=yearly_rates(), config=config, workspace=folder)
    return folder


@pytest.fixture(autouse=True)
def store(original, workspace, monkeypatch):
    shutil.copytree(original, workspace)
    log_in(monkeypatch, "bob@desk")
    return Store(Workspace.at(workspace))


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """A folder with the keys `ann`, `bob` and `stranger`, and the list `signers` of the first two."""
    needs(shutil.which("ssh-keygen"), "ssh-keygen")
    folder = tmp_path_factory.mktemp("keys")
    for name in ("ann", "bob", "stranger"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", name, "-f", folder / name], check=True)
    lines = [f"{name}@bank.example {(folder / f'{name}.pub').read_text()}" for name in ("ann", "bob")]
    (folder / "signers").write_text("".join(lines))
    return folder


def checked(store, signers=None):
    with store.session() as session:
        return signatures.check(session, signers)


def last_signed_record(store):
    with store.session() as session:
        record = session.first("SELECT max(record) AS record FROM signatures")["record"]
        tables = ("decisions", "rules", "signatures")
        return {name: session.of_record(name, record) for name in tables}


def append(store, tables):
    """As anyone who can write the store could, with a chain that stays whole."""
    with store.session(write=True) as session:
        session.append("decision", tables["decisions"].calibration_id[0], tables)


def test_no_calibration_approves_itself_nor_does_its_author(cli, write, monkeypatch):
    [(status, reason)] = lossflow.sql("SELECT status, reason FROM calibration_status").to_numpy()
    assert status == "held"
    assert "other than its author" in reason
    lenient = write("lenient.yaml", {"governance": {"four_eyes": False}})
    log_in(monkeypatch, "Ann@laptop")
    for dodge in ([], ["--by", "Bob (bob@desk)"], ["--config", lenient]):
        assert "by its author" in cli("calibration", "approve", "latest", "--reason", "Fine", *dodge, status=2).err
    log_in(monkeypatch, "bob@desk")
    assert cli("calibration", "approve", "latest", "--reason", "Fine", "--json").json["decided_by"] == "bob@desk"


def test_a_sign_off_needs_an_approved_calibration_and_a_second_person(store, monkeypatch, workspace):
    with pytest.raises(lossflow.InputError, match="which is held"):
        lossflow.sign_off("latest", "Checked")
    lossflow.approve("latest", "Fine")
    log_in(monkeypatch, "ann@desk")
    with pytest.raises(lossflow.InputError, match="by its author"):
        lossflow.sign_off("latest", "Checked", config={})
    log_in(monkeypatch, "bob@desk")
    run_id = lossflow.sign_off("latest", "Checked").run_id
    assert "has since been approved" in (workspace / "reports" / f"{run_id}.html").read_text()
    assert checked(store).problems == ()
    lossflow.reject("latest", "The history was wrong")
    assert "has since been rejected" in (workspace / "reports" / f"{run_id}.html").read_text()


def test_only_the_workspaces_own_file_lifts_the_rule_and_that_shows(store, write, monkeypatch):
    assert lossflow.calibrate(yearly_rates(21), config=CONFIG).status == "held"
    write("workspace/lossflow.yaml", {"governance": {"four_eyes": False}})
    with pytest.raises(lossflow.InputError, match="by its author"):
        lossflow.approve("latest", "It was made under the rule")
    assert lossflow.calibrate(yearly_rates(22), config=CONFIG).status == "approved"
    assert [note.code for note in checked(store).notes] == ["rule_lifted"]


@pytest.mark.parametrize("claims_no_rules", [True, False])
@pytest.mark.parametrize("lifted_before", [True, False])
def test_an_appended_decision_cannot_shed_the_rules_of_its_subject(store, write, claims_no_rules, lifted_before):
    [(run_id, calibration_id)] = lossflow.sql("SELECT run_id, calibration_id FROM runs").to_numpy()
    lifted = {"four_eyes": False, "signed_decisions": False}
    made = {"decided_by": "ann@desk", "decided_at": now(), "reason": "Mine"}
    forged = {
        calibration_id: {"decisions": [{"calibration_id": calibration_id, "status": "approved", **made}]},
        run_id: {"run_decisions": [{"run_id": run_id, "decision": "signed off", **made}]},
    }
    if lifted_before:
        write("workspace/lossflow.yaml", {"governance": lifted})
        assert lossflow.calibrate(yearly_rates(21), config=CONFIG).status == "approved"
        assert checked(store).problems == ()
    with store.session(write=True) as session:
        for subject, tables in forged.items():
            claim = [{"subject_id": subject, **lifted}] if claims_no_rules else []
            session.append("decision", subject, {**tables, "rules": claim})
    for subject, problem in zip(forged, lossflow.verify().problems, strict=True):
        assert subject in problem
        assert "without a second person" in problem


def test_a_later_rule_does_not_condemn_an_earlier_decision(store, keys, write):
    lossflow.approve("latest", "Fine")
    write("workspace/lossflow.yaml", {"governance": {"signed_decisions": True}})
    lossflow.reject("latest", "Not fine", key=keys / "bob")
    assert checked(store).problems == ()
    tables = last_signed_record(store)
    append(store, {"decisions": tables["decisions"], "rules": tables["rules"].assign(signed_decisions=False)})
    [problem] = checked(store).problems
    assert "without a signature" in problem


def test_the_workspaces_file_binds_a_calibration_with_other_settings(write, tmp_path):
    write("new/lossflow.yaml", {"governance": {"four_eyes": True}, "misspelt": 1})
    assert lossflow.calibrate(yearly_rates(), config=CONFIG, workspace=tmp_path / "new").status == "held"


def test_a_run_with_other_settings_keeps_the_workspaces_rule(write, tmp_path):
    new = tmp_path / "new"
    write("new/lossflow.yaml", {"governance": {"four_eyes": True}})
    lossflow.run(mixed_book(20).assign(as_of="2025-03-31"), params=MIXED, config=CONFIG, workspace=new)
    for later in ({}, {"governance": {"four_eyes": False}}):
        write("new/lossflow.yaml", {**CONFIG, **later})
        with pytest.raises(lossflow.InputError, match="by its author"):
            lossflow.sign_off("latest", "Checked", workspace=new)
    assert lossflow.verify(new).ok


def test_faulty_settings_of_the_workspace_refuse_a_decision_that_has_others(write, workspace):
    misplaced = {"governance:\nfour_eyes: true": "four_eyes", "governence: {four_eyes: true}": "governence"}
    for text, fault in {**misplaced, "governence: {four_eye: true}": "governence", "x: [": "not valid YAML"}.items():
        write("workspace/lossflow.yaml", text)
        with pytest.raises(lossflow.InputError, match=f"lossflow.yaml.*{fault}"):
            lossflow.approve("latest", "Fine", config=CONFIG)
    for text, fault in misplaced.items():
        write("workspace/lossflow.yaml", text)
        with pytest.raises(lossflow.InputError, match=f"no key '{fault}'"):
            asked_rules(GovernanceSettings(), Workspace.at(workspace))
    assert lossflow.sql("SELECT status FROM decisions").status.tolist() == ["held"]


def test_signed_decisions_and_heads_verify_with_ssh_keygen_alone(cli, store, keys, monkeypatch):
    cli("calibration", "approve", "latest", "--reason", "Geprüft", "--by", "Risk (model)", "--key", keys / "bob")
    monkeypatch.setenv("LOSSFLOW_SIGNING_KEY", str(keys / "bob"))
    assert lossflow.sign_off("latest", "Checked").signed
    head = lossflow.verify().head
    signed = cli("audit", "sign", "--json").json
    assert signed["head"] == head
    found = checked(store, keys / "signers")
    assert found.problems == ()
    assert [signature.signer for signature in found.signatures] == ["bob@bank.example"] * 3
    Path("head.sig").write_text(signed["signature"])
    command = ["ssh-keygen", "-Y", "verify", "-n", "lossflow", "-I", "bob@bank.example", "-s", "head.sig"]
    subprocess.run([*command, "-f", keys / "signers"], input=signed["statement"].encode(), check=True)
    assert lossflow.verify().ok


@pytest.mark.parametrize(("key", "named"), [("stranger", "did not allow the account bob"), ("ann", "for ann@bank")])
def test_the_key_must_be_that_of_the_account(store, keys, key, named):
    lossflow.approve("latest", "Fine", key=keys / key)
    assert checked(store).problems == ()
    [problem] = checked(store, keys / "signers").problems
    assert named in problem


@pytest.mark.parametrize(("until", "problems"), [("20200101", 1), ("29990101", 0)])
def test_a_key_counts_while_the_list_allows_it(store, keys, write, until, problems):
    lossflow.sign_head(keys / "bob")
    signers = write("signers", f'bob valid-before="{until}" {(keys / "bob.pub").read_text()}')
    assert len(checked(store, signers).problems) == problems


def test_a_signature_fits_no_later_decision_no_other_words_and_no_other_store(store, keys, original, tmp_path):
    lossflow.sign_head(keys / "bob")
    lossflow.approve("latest", "Fine", key=keys / "bob")
    approval = last_signed_record(store)
    lossflow.reject("latest", "Not fine", key=keys / "bob")
    append(store, approval)
    reworded = {**approval, "decisions": approval["decisions"].assign(reason="Superb")}
    append(store, reworded)
    append(store, {**approval, "decisions": approval["decisions"].assign(calibration_id="cal-0002")})
    causes = ["an earlier decision", "other than what its record holds", "another subject"]
    assert all(cause in problem for cause, problem in zip(causes, checked(store).problems, strict=True))

    other = Store(Workspace.at(shutil.copytree(original, tmp_path / "other")))
    append(other, approval)
    [problem] = checked(other).problems
    assert "another store" in problem


def test_a_statement_that_was_edited_with_its_decision_is_found(store, keys, original, tmp_path):
    lossflow.approve("latest", "Fine", key=keys / "bob")
    tables = last_signed_record(store)
    tables["decisions"]["reason"] = "Superb"
    tables["signatures"]["statement"] = tables["signatures"].statement.str.replace("Fine", "Superb")
    twin = Store(Workspace.at(shutil.copytree(original, tmp_path / "twin")))
    append(twin, tables)
    [problem] = checked(twin).problems
    assert "does not match its statement" in problem


def test_required_signatures_are_asked_for_and_missed(cli, store, keys, write):
    write("workspace/lossflow.yaml", {"governance": {"signed_decisions": True}})
    assert "needs a signature" in cli("calibration", "approve", "latest", "--reason", "Fine", status=2).err
    lossflow.reject("latest", "Not fine", key=keys / "bob")
    decision = last_signed_record(store)["decisions"]
    append(store, {"decisions": decision.assign(status="approved", decided_by="Bob (ann@desk)")})
    alone, unsigned = checked(store).problems
    assert "without a second person" in alone
    assert "without a signature" in unsigned


def test_a_bad_key_or_list_is_named_and_nothing_is_decided(cli, store, keys, write):
    for key, cause in {"absent": "no such key", write("text", "no key"): "could not sign"}.items():
        assert cause in cli("calibration", "approve", "latest", "--reason", "Fine", "--key", key, status=2).err
    assert "no key is given" in cli("audit", "sign", status=2).err
    assert lossflow.sql("SELECT status FROM decisions").status.tolist() == ["held"]
    for signers, cause in {
        write("workspace/signers", ""): "in the workspace",
        Path("absent"): "cannot be read",
    }.items():
        with pytest.raises(lossflow.InputError, match=cause):
            checked(store, signers)
    assert "Nothing is signed" in checked(store, keys / "signers").problems[0]
