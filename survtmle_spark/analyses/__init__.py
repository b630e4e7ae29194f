"""The analyses that follow an estimate: its sensitivity to confounding, and heterogeneous effects."""
