"""The input file: TOML, its typed schema, parameters and field files."""
