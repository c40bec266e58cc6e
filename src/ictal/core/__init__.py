"""Settings, errors, files, processes and the terminal."""
