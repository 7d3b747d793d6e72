"""What `flash` needs for a LoRaWAN board: its airtime plan, and its keys."""
