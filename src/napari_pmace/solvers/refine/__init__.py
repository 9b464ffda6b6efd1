"""What is fitted beside the object: the probe and the positions."""
