"""The chapters of the page of a calibration."""
