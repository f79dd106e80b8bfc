"""The inputs of a study other than the feeder: time, weather, prices, load and devices."""
