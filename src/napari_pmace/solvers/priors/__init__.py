"""What is known of the object before any frame is seen."""
