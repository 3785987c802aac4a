"""The command line: arguments in, a study run, files out."""
