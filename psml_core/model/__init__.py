"""Models are data: descriptions, their expressions, and how columns measure their states."""
