"""Engines and schemas: the SQL database, the raw store, the activity log and the pending work.

Queries, here and in the packages above, are plain functions that take a connection first, so
that a caller can put several changes in one transaction: `with stores.database.write() as db: ...`.
"""
