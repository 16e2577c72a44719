"""The mathematics: numbers in, numbers out. It knows nothing of JSON, clocks or stores."""
