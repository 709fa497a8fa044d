"""Surveys a file's rows, puts them in order, and mends or refuses what is wrong."""
