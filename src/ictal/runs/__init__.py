"""Run folders: what they hold, and how several jobs fill one safely."""
