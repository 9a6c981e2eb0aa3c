"""The trainer behind the command line. Its interface is the config; nothing here is imported by users."""
