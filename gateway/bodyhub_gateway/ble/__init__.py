"""Bluetooth Low Energy through bleak and BlueZ, with no knowledge of any make.

`radio` scans and connects, `link` is one connection, and `bluez` does what bleak leaves out.
"""
