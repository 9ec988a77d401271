"""The chapters that the page of every run has."""
