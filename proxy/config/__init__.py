"""Configuration in layers: a TOML file, then the environment, then flags."""
