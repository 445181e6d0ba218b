"""The Triton back end. It is imported on first use, since Triton takes a while to load."""
