"""One loop and one likelihood for every experiment. See docs/method/loop.md."""
