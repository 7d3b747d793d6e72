"""Where the sensors stand, and how lists of sites are read."""
