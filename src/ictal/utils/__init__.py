"""Plumbing that knows nothing of EEG: errors, files, locks, parallel and distributed work, and the terminal."""
