"""The network, and the conserving model that users call and save."""
