"""The one way from a state on a device to its estimates."""
