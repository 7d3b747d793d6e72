"""The error and the warning that are shown to users without a traceback."""


class UserError(Exception):
    """A mistake that the user can correct. The message names the place and the remedy."""


class Notice(UserWarning):
    """Something that the user should know, and that does not stop the work."""
