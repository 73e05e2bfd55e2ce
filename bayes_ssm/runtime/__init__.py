"""What any long computation needs: memory, progress, workers, compiled functions and a log."""
