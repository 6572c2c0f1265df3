"""The ``cgweno`` command, and its named problems."""
