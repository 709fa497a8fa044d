"""Finds the recording in an archive, a workbook or a Parquet file."""
