"""Macros that the pages share."""
