"""Environment variables that turn a feature off."""

import os

WORDS_FOR_OFF = ("off", "0", "false", "no")


def is_turned_off(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in WORDS_FOR_OFF
