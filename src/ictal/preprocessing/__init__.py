"""The stage that fills the cache, and reading it back."""
