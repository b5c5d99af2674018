"""Each option's name, default and help. Nothing heavy is imported, so --help is instant."""
