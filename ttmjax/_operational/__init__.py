"""What needs the system alone, with no model of its environment."""
