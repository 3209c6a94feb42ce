"""The engine that compiles a search once, and each function apart from it.

The host calls the two programs in turn. A search's program knows only sizes, so it serves every
function; and a function's program knows nothing of the algorithm, so it serves every search.
"""
