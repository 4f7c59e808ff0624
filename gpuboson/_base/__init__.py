"""What every layer uses: errors, checks, limits, progress and the random stream."""
