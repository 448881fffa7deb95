"""The checks of options that several commands' functions share."""

from numbers import Integral

from ftrjax.errors import InputError


def check_resamples(bootstrap: object) -> None:
    if not isinstance(bootstrap, Integral) or int(bootstrap) < 0 or bootstrap == 1:
        raise InputError(f"--bootstrap {bootstrap}: give 2 or more resamples, such as 200.")
