"""Attempts, runs, calibrations, decisions and replay: everything that touches the store."""
