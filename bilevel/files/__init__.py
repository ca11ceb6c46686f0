"""Text encodings, CSV and xlsx tables, and writes that are whole or absent."""
