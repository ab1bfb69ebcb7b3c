"""The command line: each command parses, calls core and prints."""
