"""Read the text files, tables and study files that users write."""
