"""The questions that follow an estimate: could it be confounding, and who gains most?"""
