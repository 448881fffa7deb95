"""The errors and warnings that users are meant to see."""


class InputError(ValueError):
    """Bad input. The message names the file, the place, the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that was used, but not all of it or not quite as written."""
