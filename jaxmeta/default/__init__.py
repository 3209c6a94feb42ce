"""The algorithm that runs when none is named: a problem's traits choose a recipe from a table."""
