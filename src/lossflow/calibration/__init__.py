"""History in, parameters out."""
