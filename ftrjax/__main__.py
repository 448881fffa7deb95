"""`python -m ftrjax` is the `ftrjax` command."""

from ftrjax.cli.main import main

if __name__ == "__main__":
    main()
