"""Who may use the web application, and the record of what they did.

As in `storage`, these are plain functions that take a connection first.
"""
