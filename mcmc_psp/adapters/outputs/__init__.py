"""The way out: chosen rows applied to the user's object, and the record of that choice."""
