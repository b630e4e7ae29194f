"""The kinds of exposure. Each knows its arms, the models that it needs, and what they predict."""
