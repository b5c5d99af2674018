"""The pattern test: one p-value for the whole network, and how well it tells new subjects apart."""
