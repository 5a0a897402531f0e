"""What every layer shares: arrays, the interface of a flow, and the ledger."""
