"""The runs whose files each release left in `tests/stored/`, and the programs that wrote them.

Each module is run once, in its release's checkout, so that the release's own code writes the files:

    PYTHONPATH=/path/to/tests python -m stored_runs.release_04b17ae FOLDER

Never rewrite a released folder, and never change a run that one holds.
"""
