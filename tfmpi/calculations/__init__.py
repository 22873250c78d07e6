"""One module for each section of an input file that says what to compute."""
