"""From problem files to objects, with line numbers in errors."""
