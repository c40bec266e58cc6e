"""Folders of recordings: the layouts of public corpora and of users' own data, downloads and the simulator."""
