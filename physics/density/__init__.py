"""The infinite ensemble: the Fokker-Planck equation on a grid, or exact moments."""
