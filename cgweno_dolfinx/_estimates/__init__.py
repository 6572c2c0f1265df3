"""What a step may meet, and how long it can be for that."""
