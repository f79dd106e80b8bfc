"""What a study found: its summary, its tables and the folder that keeps them."""
