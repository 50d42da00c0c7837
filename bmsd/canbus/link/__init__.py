"""Reading and writing a CAN channel."""
