"""The claims of Zhong, Frim and DeWeese, as measurements."""
