"""What the commands draw with: tables, the terminal, the HTML page and the plots.

Everything here reads only `Results` and the records of runs, and imports no command.
"""
