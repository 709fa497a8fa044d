"""Tries a real wearable at the desk, with the gateway's own drivers and backfill.

`session` runs the steps of `desk` and `outing`, which judge by the sums in `measures`. `bench`
keeps the link, `logs` gets at a memory, `report` holds the verdicts and `tape` the exchange.
"""
