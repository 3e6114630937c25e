"""Work on finished profiles."""
