"""Reading the functions that users write: where they switch or peak, and what they hold."""
