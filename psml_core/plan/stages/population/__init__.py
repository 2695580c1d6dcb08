"""The stages that give each series of a population results of its own."""
