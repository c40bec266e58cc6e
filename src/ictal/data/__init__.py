"""From files to labelled recordings of known people."""
