"""What needs the system together with its environment."""
