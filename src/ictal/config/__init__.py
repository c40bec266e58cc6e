"""The config: its keys, how it is loaded and upgraded, and the plug-ins that it may name."""
