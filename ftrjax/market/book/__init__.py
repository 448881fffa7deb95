"""One bid book of any size, cleared on the host with no compilation."""
