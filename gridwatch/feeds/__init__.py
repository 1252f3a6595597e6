"""What comes in over MQTT: our own messages, and mappings of other payloads."""
