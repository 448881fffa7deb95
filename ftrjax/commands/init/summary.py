"""What `init` prints."""

import sys


def print_summary(study_file: str) -> None:
    """Print the text exactly as it is, since users redirect it to a file."""
    sys.stdout.write(study_file)
