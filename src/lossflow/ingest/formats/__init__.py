"""Bytes to cells: text, workbooks and Parquet."""
