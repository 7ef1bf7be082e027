"""Readers of tables: delimited text, Parquet, Feather, workbooks and data frames."""
