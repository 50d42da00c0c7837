"""The frames in which bmsd publishes its estimates."""
