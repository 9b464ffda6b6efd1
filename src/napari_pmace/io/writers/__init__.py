"""One module for each format that is written. `io.export` chooses among them."""
