"""How long a LoRaWAN frame is on the air. The fake modem uses this, and so does `flash`."""

OVERHEAD_BYTES = 13  # that LoRaWAN adds to a payload
JOIN_BYTES = 23  # of a join request


def airtime_ms(size: int, spreading_factor: int) -> int:
    """Return the ms on the air, rounded up, of a whole frame of `size` bytes.

    It is LoRa's usual formula, at 125 kHz and coding rate 4/5, with a header and a CRC.
    """
    # The 44 is the formula's constant 28, plus the CRC's 16 bits.
    payload_bits = 8 * size - 4 * spreading_factor + 44
    # Above SF10, the optimisation for low data rates leaves two bits of each symbol unused.
    bits_per_symbol = spreading_factor - 2 if spreading_factor > 10 else spreading_factor
    # The payload is sent in blocks. Each carries 4 symbols of data, and a fifth as a check.
    blocks = _divide_up(payload_bits, 4 * bits_per_symbol)
    # The preamble and the header take 20.25 symbols, and each block takes 5. Count in quarters.
    quarter_symbols = 81 + 20 * blocks
    # A symbol has 2**SF chips, and 125 chips are sent in a ms.
    return _divide_up(quarter_symbols << spreading_factor, 4 * 125)


def _divide_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
