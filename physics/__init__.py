"""Systems, their two back ends, protocols and the energy ledger."""
