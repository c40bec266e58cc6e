"""Folders of recordings: layouts, inspection, downloads and the simulator."""
