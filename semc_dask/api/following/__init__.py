"""`semc run --follow`: taking in files as they arrive, and handing out a result after each update."""
