"""The command line: arguments in, an exit status out. It knows no command by name."""
