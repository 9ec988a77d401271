"""Closed forms and distributions that stand alone: latent variables, loadings, severity, migration, IRB."""
