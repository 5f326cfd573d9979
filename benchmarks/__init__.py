"""Speed and memory against the targets, as ratios from one run: ./run bench."""
