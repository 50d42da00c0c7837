"""The error that users can mend."""


class InputError(Exception):
    """Bad input. The message names the file, the place and the cause; commands print it and exit 2."""
