"""The root of the errors that are told to the user in a line, with no traceback."""


class HlspError(Exception):
    """The message says what is wrong, where, and what to do."""
