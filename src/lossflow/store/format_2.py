"""The step from format 1 to format 2, as SQL that no later declaration changes."""

TO_FORMAT_2 = r"""
-- ALTER TABLE would put the new column `selection` after the bookkeeping, unlike in a new store.
ALTER TABLE inputs RENAME TO earlier_inputs;
CREATE TABLE inputs ("attempt_id" VARCHAR, "role" VARCHAR, "location" VARCHAR, "sha256" VARCHAR, "size" BIGINT,
    "selection" VARCHAR, record BIGINT, position BIGINT, row_check UINTEGER);
INSERT INTO inputs BY NAME SELECT * FROM earlier_inputs;
DROP TABLE earlier_inputs;
CREATE TABLE run_decisions ("run_id" VARCHAR, "decision" VARCHAR, "decided_by" VARCHAR, "decided_at" VARCHAR,
    "reason" VARCHAR, record BIGINT, position BIGINT, row_check UINTEGER);
CREATE TABLE rules ("subject_id" VARCHAR, "four_eyes" BOOLEAN, "signed_decisions" BOOLEAN, record BIGINT, position
    BIGINT, row_check UINTEGER);
CREATE TABLE signatures ("subject_id" VARCHAR, "head" VARCHAR, "signed_by" VARCHAR, "signed_at" VARCHAR, "statement"
    VARCHAR, "signature" VARCHAR, record BIGINT, position BIGINT, row_check UINTEGER);
CREATE TABLE events ("event_id" VARCHAR, "occurred_at" VARCHAR, "name" VARCHAR, "subject" VARCHAR, "payload"
    VARCHAR, "webhook" VARCHAR, record BIGINT, position BIGINT, row_check UINTEGER);
CREATE TABLE deliveries ("event_id" VARCHAR, "attempted_at" VARCHAR, "delivered" BOOLEAN, "message" VARCHAR, record
    BIGINT, position BIGINT, row_check UINTEGER);
CREATE VIEW run_status AS
    WITH latest_decisions AS (
        SELECT * FROM run_decisions QUALIFY row_number() OVER (PARTITION BY run_id ORDER BY record DESC) = 1
    ), decided AS (
        SELECT r.run_id, r.as_of, r.record, d.decision, d.decided_by, d.decided_at, d.reason,
               CASE WHEN d.decision = 'signed off' THEN d.record END AS sign_off_record,
               coalesce(CASE WHEN json_valid(a.settings) THEN json_extract_string(a.settings, '$.portfolio.name') END,
                        nullif(regexp_replace(r.portfolio, '(?i)^(copy of )+|([-_ .]*\(\d+\)|(^|[-_ .]+)((v|ver|version|rev)[-_ .]?\d+(\.\d+)*|(final|draft|restated|restatement|revised|corrected|amended|updated|resubmitted|rerun|copy)([-_ ]?\d+)?))+$', '', 'g'), ''),
                        'portfolio') AS portfolio
        FROM runs r LEFT JOIN attempts a USING (attempt_id) LEFT JOIN latest_decisions d USING (run_id)
    ), official AS (
        SELECT portfolio, as_of, run_id, record, sign_off_record FROM decided
        WHERE decision IS DISTINCT FROM 'withdrawn' AND NOT EXISTS (SELECT 1 FROM excerpts)
        QUALIFY row_number() OVER (PARTITION BY portfolio, as_of
                                   ORDER BY sign_off_record DESC NULLS LAST, record DESC) = 1
    )
    SELECT r.run_id, r.portfolio, r.as_of,
           CASE WHEN r.decision = 'withdrawn' THEN 'withdrawn'
                WHEN r.as_of IS NULL THEN 'undated'
                WHEN o.run_id IS NULL THEN 'unknown'
                WHEN o.run_id = r.run_id THEN 'official'
                WHEN r.record > o.sign_off_record THEN 'unofficial'
                ELSE 'superseded' END AS status,
           o.run_id AS official_run, r.decision, r.decided_by, r.decided_at, r.reason, r.record
    FROM decided r LEFT JOIN official o ON o.portfolio = r.portfolio AND o.as_of = r.as_of;
CREATE VIEW official_figures AS
           SELECT s.portfolio, s.as_of, s.run_id, s.decided_by AS signed_off_by, f.currency, f.ead, f.engine, f.level,
                  f.expected_loss, f.unexpected_loss, f.var, f.es, f.capital
           FROM run_status s JOIN runs r USING (run_id)
           JOIN run_figures f ON f.run_id = r.run_id AND f.engine = r.engine AND f.level = r.level
           WHERE s.status = 'official';
"""  # noqa: E501
