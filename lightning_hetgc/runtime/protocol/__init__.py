"""What the ranks say to each other, as plain data, and how it is turned into bytes."""
