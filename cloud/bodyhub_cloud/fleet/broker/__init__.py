"""Who may use the MQTT broker, and the embedded broker itself."""
