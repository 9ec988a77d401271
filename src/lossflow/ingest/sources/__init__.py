"""Locations to bytes: files, downloads and databases."""
