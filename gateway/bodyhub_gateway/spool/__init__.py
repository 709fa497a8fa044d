"""Keeps batches on the gateway until the cloud has confirmed them.

`database` is one SQLite file, `keeper` goes on when that file fails, and `recorder` groups writes
and takes them off the event loop.
"""
