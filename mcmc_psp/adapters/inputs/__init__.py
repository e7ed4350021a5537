"""The way in: a user's object, opened, numbered and read as a matrix."""
