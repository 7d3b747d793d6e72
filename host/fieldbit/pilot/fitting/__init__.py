"""From a pilot's windows and truths to a whole model. Only `output` touches files."""
