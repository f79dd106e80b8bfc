"""Read a master file, and the files that it names, into one list of safe commands."""
