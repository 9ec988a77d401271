"""The work itself, as plain functions that join ingest, models, the store and reports."""
