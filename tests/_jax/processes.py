"""Scripts in a new Python process, for what a process does only once."""

import os
import subprocess
import sys


def run_python(script, place=None, **variables):
    """What the script prints. It must succeed, and write nothing to standard error."""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=place,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr == ""
    return done.stdout
