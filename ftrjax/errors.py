"""The errors and warnings that users are meant to see."""

import warnings


class InputError(ValueError):
    """Bad input. The message names the file, the place, the cause and the remedy."""


class InputWarning(UserWarning):
    """Input that was used, but not all of it or not quite as written."""


def warn(message: str) -> None:
    """Issue an `InputWarning`, which points at the caller of the function that calls this."""
    warnings.warn(message, InputWarning, stacklevel=3)
