"""The SQL database and the activity log.

The SQL modules are plain functions that take a connection first, so that a caller can put several
changes in one transaction: `with stores.database.write() as db: ...`.
"""
