"""Takes LoRaWAN frames from a network server's webhook."""
