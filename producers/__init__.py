"""A sender, a receiver and a faulty bus: examples to copy, and traffic for the demo and tests."""
