"""Cells to loans, histories and matrices."""
