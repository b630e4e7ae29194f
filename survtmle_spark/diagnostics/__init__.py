"""Every reason that a run can see to doubt its result. `findings.warnings_of` gathers them."""
