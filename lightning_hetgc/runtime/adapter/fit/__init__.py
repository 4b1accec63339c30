"""Lightning's training loops, as the master drives them."""
