"""Axivity's AX3 and AX6, which log by themselves and are read over USB.

Two processes share the work. `bodyhub-gateway dock` may mount a drive: its `visit` copies bytes and
reads the logger's clock, through `usb` and `port`. The gateway's `sensor` has a `feed` decode them
(`cwa`), date them (`dating`) and spool them. The two meet only in the `handover` folder.
"""
