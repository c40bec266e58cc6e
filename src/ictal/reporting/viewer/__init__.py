"""The page of `ictal detect --report`: the Python that writes it, and the scripts that run in the browser."""
