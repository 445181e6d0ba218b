"""The loss, its three engines and the training loop."""
