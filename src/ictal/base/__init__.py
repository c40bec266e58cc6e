"""What every layer needs: the error type, safe files, terminal output and the version."""
