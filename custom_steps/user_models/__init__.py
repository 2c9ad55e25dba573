"""Steps for models that a user has changed or written."""
