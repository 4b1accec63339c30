"""One answer to every question about ranks, and the collectives that go with it."""
