"""Contracts: settings models, pandera schemas and Great Expectations suites."""
