"""Designing pilots. The paper's three are `ia`, `szo` and `czo`. Each file registers its schemes by being here."""
