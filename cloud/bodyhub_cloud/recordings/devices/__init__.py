"""The binary files of loggers, a module for each format."""
