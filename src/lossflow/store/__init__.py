"""DuckDB, its migrations, the input archive and the audit chain."""
