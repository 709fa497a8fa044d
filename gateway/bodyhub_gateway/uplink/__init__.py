"""Delivers the spool to the cloud.

`connection` is one MQTT connection, `window` decides how much may await a receipt, `deferred` holds
what the cloud cannot take yet, and `sender` joins them to the spool.
"""
