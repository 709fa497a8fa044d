"""Fills the stream's gaps from a wearable's own memory.

`memory` is what a make provides, and `movesense` and `metamotion` provide it. `ledger` knows what
the spool has had, `dating` turns the sensor's clock into UTC, and `fetcher` decides what to do.
"""
