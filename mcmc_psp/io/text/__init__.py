"""What all text formats share: encodings, separators, decimal marks and rows."""
