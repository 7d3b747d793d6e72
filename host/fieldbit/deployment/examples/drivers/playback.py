"""A Fieldbit driver that plays back numbers, to try a board before it has a sensor."""

NUMBERS = (0.4, 0.9, 1.3, 1.6, 1.7, 1.5, 1.1, 0.6, 0.2, 0.1)
REPEAT = 1  # how many calls return each number

calls = 0


def read() -> float:
    global calls
    number = NUMBERS[calls // REPEAT]
    calls = (calls + 1) % (REPEAT * len(NUMBERS))
    return number
