"""What every other package needs: errors, arrays, files and limits."""
