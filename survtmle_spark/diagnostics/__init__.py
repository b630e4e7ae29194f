"""Every reason that a run can see to doubt its result. Each check has its warning beside it.

A check that rests on chance warns only of what is both large enough to matter and clearly more than chance.
"""
