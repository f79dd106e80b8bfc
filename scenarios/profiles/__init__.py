"""Sun, temperature, prices and demand, brought onto the steps of a study."""
