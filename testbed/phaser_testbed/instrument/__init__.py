"""The bench as an instrument: a first start, the band's spectrum, a held beam and its pattern."""
