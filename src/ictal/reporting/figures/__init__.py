"""The figures of pages and papers. Each function takes arrays and returns a matplotlib `Figure`."""
