"""What is solved: laws, and their weak forms on a mesh."""
