"""Checks workers. Two ranks do one piece of work, and `comparison` says whether their fingerprints of it agree.

The other modules choose the work: the copies of a coded step, the calls with outlying norms, the checks of the
timetable, a joining process's trial, and an evaluation's first batches.
"""
